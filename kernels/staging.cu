// Staging a stream on a tile in shared memory. read_doubles.cu and read_pairs.cu read it there.
//
// A block makes a piece of one tile, and each of its threads a run of RUN neighbouring samples. For
// each reading the block first stages the taps of its piece. A thread then loads each tap and each
// weight once for its whole run. Every thread of a block must call the functions here together.

// A stencil may move by a sample to either side within a tile, and by no more.
constexpr int SPARE_TAPS = 1;
// A reading of eta stages so many samples beyond the length of its piece.
constexpr int ETA_OVERHANG = ORDER + 2 * SPARE_TAPS;
// A thread stages at most so many samples. The smallest block is one warp.
constexpr int SHARE = RUN + (ETA_OVERHANG + 31) / 32;
// In shared memory each run is a column. With 4 more than a multiple of 8 columns, a warp meets no
// conflict of banks, whether its threads take neighbouring runs or neighbouring samples.
constexpr int COLUMNS = (TILE_THREADS + (ETA_OVERHANG + RUN - 1) / RUN + 3) / 8 * 8 + 4;
constexpr int SLOTS = RUN * COLUMNS;

// Where the sample lies that is `place` samples past the start of the run in `column`.
__device__ __forceinline__ int slot(unsigned place, int column = 0) {
    return place % RUN * COLUMNS + place / RUN + column;
}

__device__ __forceinline__ int in_run(int place) { return slot(place, threadIdx.x); }

template <class Value>
struct RunOf {
    Value at[RUN];
};

struct Piece {
    long long tile, first;  // `first` is a sample of the record
    int length;
    double x;  // the samples from the tile's middle to the start of the thread's run
    float x_single;

    // Piece 0 is the one that holds the sample `start`.
    __device__ __forceinline__ Piece(const Tiles& tiles, long long start, long long number)
        : length(blockDim.x * RUN) {
        const long long offset = ((start - tiles.first) / length + number) * length;
        tile = offset / tiles.length, first = tiles.first + offset;
        const int past = offset % tiles.length + threadIdx.x * RUN - tiles.length / 2;
        x = past, x_single = past;
    }
};

// The staged samples, as `interpolate` wants a stream.
struct StagedRow {
    const double* samples;
    int first;

    __device__ __forceinline__ StagedRow operator+(long long skipped) const {
        return {samples, first + static_cast<int>(skipped)};
    }
    __device__ __forceinline__ double operator[](int k) const { return samples[slot(first + k)]; }
};

// A thread's share of the samples that its block reads: sample n is n blocks past the thread.
struct Share {
    double at[SHARE];

    __device__ __forceinline__ double operator[](int n) const { return at[n]; }
};

template <class Function>
__device__ __forceinline__ Share share_of(Function of_number) {
    Share share;
#pragma unroll
    for (int n = 0; n < SHARE; ++n) share.at[n] = of_number(n);
    return share;
}

__device__ __forceinline__ Share operator+(const Share& a, const Share& b) {
    return share_of([&](int n) { return a[n] + b[n]; });
}
__device__ __forceinline__ Share operator-(const Share& a, const Share& b) {
    return share_of([&](int n) { return a[n] - b[n]; });
}
__device__ __forceinline__ Share operator-(const Share& a, double b) {
    return share_of([&](int n) { return a[n] - b; });
}
__device__ __forceinline__ Share operator*(const Share& a, double b) {
    return share_of([&](int n) { return a[n] * b; });
}

// Reads a thread's share of `count` samples of a stream, as NaN outside the window. All its loads
// are under way before the first is used, so they wait for memory together.
struct Fetcher {
    long long first;        // the thread's first sample
    unsigned place, room;   // its place among the samples in the window, and how many those are

    __device__ __forceinline__ Fetcher(const Window& window, long long start, int count)
        : first(start + threadIdx.x) {
        const int skipped = min(max(window.start - start, 0LL), 0LL + count);
        place = threadIdx.x - skipped;
        room = min(max(window.stop - start, 0LL), 0LL + count) - skipped;
    }

    // A place before the window wraps round, and so lies beyond it too.
    __device__ __forceinline__ bool has(int n) const { return place + n * blockDim.x < room; }

    __device__ __forceinline__ Share operator()(const double* row) const {
        const double* const mine = row + first;
        return share_of([&](int n) { return has(n) ? mine[n * blockDim.x] : nan(""); });
    }
};

__device__ __forceinline__ Fetcher eta_taps(const Window& window, const Reading& reading,
                                            const Piece& piece) {
    return {window, piece.first + reading.tap - SPARE_TAPS, piece.length + ETA_OVERHANG};
}

__device__ __forceinline__ Fetcher r_taps(const Window& window, const Reading& reading,
                                          const Piece& piece) {
    return {window, piece.first + reading.r_tap, piece.length + R_ORDER};
}

// The piece's first or last sample, whichever is no gap. `stream` is a function of an At.
template <class Stream>
__device__ __forceinline__ double typical_sample(Stream stream, const Window& window,
                                                 const Piece& piece) {
    const auto is_finite = [](double x) { return (__double2hiint(x) >> 20 & 0x7ff) != 0x7ff; };
    const auto sample = [&](long long index) {
        return index >= window.start && index < window.stop ? stream(At{index}) : nan("");
    };
    double value = sample(piece.first);
    if (!is_finite(value)) value = sample(piece.first + piece.length - 1);
    return is_finite(value) ? value : 0.0;
}

template <class Value, class Conversion>
__device__ __forceinline__ void stage(Value* samples, const Share& share, int count,
                                      Conversion converted) {
    __syncthreads();  // the last reading is over
#pragma unroll
    for (int n = 0; n < SHARE; ++n) {
        if (n >= RUN && threadIdx.x + n * blockDim.x >= count) break;
        samples[slot(threadIdx.x, n * (blockDim.x / RUN))] = converted(share[n]);
    }
    __syncthreads();
}

// Stages the difference of each of `count` staged samples from the next, as `minus` takes it.
template <class Difference, class Value, class Subtraction>
__device__ __forceinline__ void stage_differences(Difference* differences, const Value* samples,
                                                  int count, Subtraction minus) {
    Value run[RUN + 1];
#pragma unroll
    for (int n = 0; n <= RUN; ++n) run[n] = samples[in_run(n)];
#pragma unroll
    for (int n = 0; n < RUN; ++n) differences[in_run(n)] = minus(run[n + 1], run[n]);
#pragma unroll 1
    for (int k = RUN * blockDim.x + threadIdx.x; k + 1 < count; k += blockDim.x) {
        differences[slot(k)] = minus(samples[slot(k + 1)], samples[slot(k)]);
    }
    __syncthreads();
}

// Brings a reading into shared memory, where a load of its weights takes no trip to L2.
__device__ __forceinline__ void hold(Reading& held, const Reading& stored) {
    __syncthreads();  // what was held is no longer read
#pragma unroll 1
    for (int k = threadIdx.x; k < READING_WORDS; k += blockDim.x) {
        words_of(held)[k] = words_of(stored)[k];
    }
    __syncthreads();
}

template <class Value>
__device__ __forceinline__ RunOf<Value> copied(const Value* samples, int place) {
    RunOf<Value> run;
#pragma unroll
    for (int n = 0; n < RUN; ++n) run.at[n] = samples[in_run(place + n)];
    return run;
}

// Direct evaluation, for a tile in which the stencil changes or fades.
__device__ __forceinline__ RunOf<double> evaluated(const double* samples, const Reading& reading,
                                                   const Piece& piece, int count) {
    const StagedRow row = {samples, 0};
    const int start = reading.tap - SPARE_TAPS;
    const Sources<StagedRow> source = {row, row, start, start + count};
    RunOf<double> run = {};
    // The results are shifted in, since an index that varies would put the run in local memory.
#pragma unroll 1
    for (int n = 0; n < RUN; ++n) {
        const double x = piece.x + n;
        const double shift = fma(x, fma(x, reading.bend, reading.slope), reading.middle);
#pragma unroll
        for (int k = 1; k < RUN; ++k) run.at[k - 1] = run.at[k];
        run.at[RUN - 1] = interpolate<false>(source, threadIdx.x * RUN + n, shift).first;
    }
    return run;
}

// What r changes by from its middle tap, given the staged differences of its samples.
__device__ __forceinline__ float change_of_r(const Reading& reading, const Piece& piece, int n,
                                             const float* differences) {
    float change = 0.0f;
#pragma unroll
    for (int j = 0; j < R_ORDER; ++j) {
        const float weight = reading.of_r[j] + (piece.x_single + n) * reading.r_slope[j];
        change += weight * differences[in_run(n + j)];
    }
    return change;
}

// The Doppler factor minus 1, at x samples from the tile's middle.
__device__ __forceinline__ double smooth_excess(const Reading& reading, double x) {
    return fma(x, reading.excess[1], reading.excess[0]);
}

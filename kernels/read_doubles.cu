// Reading a staged stream in doubles. This file and read_pairs.cu define the same names, on which
// tiles.cu is written:
//
//   Number, Run               what the walk computes with, and one for each sample of a run
//   signal, factor            a double as a Number: one in the streams' units, or a pure number
//   Level, level_of           a constant that is taken off a stream before it is read
//   read_eta, read_r          a stream less its level, and r, at a reading's shift
//   excess_at, restored       the smooth Doppler factor minus 1; a signal with its level, as a double

using Number = double;
using Run = RunOf<double>;

__device__ __forceinline__ double signal(double value) { return value; }
__device__ __forceinline__ double factor(double value) { return value; }
__device__ __forceinline__ double normalised(double value) { return value; }
__device__ __forceinline__ double over_one_plus(double a, double b) { return a / (1.0 + b); }

#if COMPENSATED
struct Level {
    static constexpr bool IS_USED = true;
    double value;

    __device__ __forceinline__ double plus(double offset) const { return value + offset; }
};

__device__ __forceinline__ double operator+(double value, Level level) { return level.plus(value); }
__device__ __forceinline__ double restored(double value, double level) { return value + level; }

template <class Stream>
__device__ __forceinline__ Level level_of(Stream stream, const Window& window, const Piece& piece) {
    return {typical_sample(stream, window, piece)};
}
#else
// For all but the lowest floors, doubles have digits enough to do without a level.
struct Level {
    static constexpr bool IS_USED = false;
    static constexpr double value = 0.0;

    __device__ __forceinline__ double plus(double offset) const { return offset; }
};

__device__ __forceinline__ double operator+(double value, Level) { return value; }
__device__ __forceinline__ double restored(double value, double) { return value; }

template <class Stream>
__device__ __forceinline__ Level level_of(Stream, const Window&, const Piece&) { return {}; }
#endif

__device__ __forceinline__ double excess_at(const Reading& reading, const Piece& piece, int n) {
    return smooth_excess(reading, piece.x + n);
}

struct Staged {
    double samples[SLOTS];
    float differences[SLOTS];
};

__device__ __forceinline__ void stage_differences(Staged& staged, int count) {
    stage_differences(staged.differences, staged.samples, count,
                      [](double late, double early) { return static_cast<float>(late - early); });
}

// What float32 can add to the first-order term: the second-order one, and the OUTER taps.
__device__ __forceinline__ Run small_terms(const Staged& staged, const Reading& reading,
                                           const Piece& piece) {
    const auto step = [&](int k) { return staged.differences[in_run(SPARE_TAPS + k)]; };
    float small[RUN] = {};
    if (reading.form == FORM_PARABOLA) {
        const float* move = reading.move_single;
#pragma unroll
        for (int n = 0; n < RUN; ++n) {
#pragma unroll
            for (int j = 0; j < ORDER; ++j) small[n] += reading.square[j] * step(n + j);
            const float x = piece.x_single + n;
            small[n] *= move[0] + x * (move[1] + x * move[2]);
        }
    }
    Run run;
#pragma unroll
    for (int n = 0; n < RUN; ++n) {
#pragma unroll
        for (int j = 0; j < OUTER; ++j) {
            small[n] += reading.early[j] * step(n + j);
            small[n] += reading.late[j] * step(n + ORDER - 1 - j);
        }
        run.at[n] = small[n];
    }
    return run;
}

// The chord or the parabola: the middle's weights, plus the shift's move times their change.
__device__ __forceinline__ Run expanded(const Staged& staged, const Reading& reading,
                                        const Piece& piece) {
    Run constant = {}, linear = small_terms(staged, reading, piece);
#pragma unroll
    for (int j = 0; j <= ORDER; ++j) {
#pragma unroll
        for (int n = 0; n < RUN; ++n) {
            const double tap = staged.samples[in_run(SPARE_TAPS + n + j)];
            constant.at[n] = fma(reading.constant[j], tap, constant.at[n]);
            if (j < OUTER || j > ORDER - OUTER) continue;
            linear.at[n] = fma(reading.linear[j], tap, linear.at[n]);
        }
    }
#pragma unroll
    for (int n = 0; n < RUN; ++n) {
        const double x = piece.x + n;
        const double move = fma(x, fma(x, reading.move[2], reading.move[1]), reading.move[0]);
        constant.at[n] = fma(move, linear.at[n], constant.at[n]);
    }
    return constant;
}

__device__ __forceinline__ Run read_eta(Staged& staged, const Reading& reading, const Piece& piece,
                                        const Share& taps, Level level) {
    const int count = piece.length + ETA_OVERHANG;
    stage(staged.samples, taps, count, [&](double sample) { return sample - level.value; });
    if (reading.form == FORM_COPY) return copied(staged.samples, SPARE_TAPS + LEAD);
    if (reading.form == FORM_EXACT) return evaluated(staged.samples, reading, piece, count);
    stage_differences(staged, count);
    return expanded(staged, reading, piece);
}

__device__ __forceinline__ Run read_r(Staged& staged, const Reading& reading, const Piece& piece,
                                      const Share& taps, bool) {
    const int count = piece.length + R_ORDER;
    stage(staged.samples, taps, count, [](double sample) { return sample; });
    Run run = copied(staged.samples, R_ORDER / 2);
    if (reading.form == FORM_COPY) return run;
    stage_differences(staged, count);
#pragma unroll
    for (int n = 0; n < RUN; ++n) run.at[n] += change_of_r(reading, piece, n, staged.differences);
    return run;
}

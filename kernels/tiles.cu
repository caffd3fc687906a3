// Both passes on tiles, with the readings of expansion.cu and the blocks of staging.cu. They are
// written for a Number that is a double or a pair of floats: see read_doubles.cu.

// A value for each sample of a piece. Threads make runs, but memory wants them side by side.
template <class Value>
struct PieceRow {
    Value values[SLOTS];

    __device__ __forceinline__ Value& in_my_run(int n) { return values[in_run(n)]; }
    __device__ __forceinline__ Value& operator[](int k) { return values[slot(k)]; }
};

// The whole first pass for a piece of one link. What the far bench sends is made as it is staged.
// A piece's six links are neighbours in the grid, so the streams that they share stay in L2.
extern "C" TILE_BOUNDS __global__ void first_pass_on_tiles(Streams streams, StreamOffsets offsets,
                                                           Window window, Tiles tiles, int clock,
                                                           int links) {
    __shared__ Staged staged;
    __shared__ PieceRow<double> received[2];
    __shared__ Reading reading;
    const int link = blockIdx.x % 6;
    if (!(links >> link & 1)) return;
    const Piece piece(tiles, window.start, blockIdx.x / 6);
    hold(reading, reading_of(tiles, piece.tile, tiles.readings_per_tile - 6 + link));

    // M is ten times the clock noise, and so is read as eta is.
    const bool paired = streams.ref_sideband[0] != nullptr && link < 3;
#pragma unroll 1
    for (int row = 0; row <= paired; ++row) {
        const auto sent = [&](auto read) {
            return row ? modulation_on(streams, offsets, (link + 1) % 3, read)
                       : sent_by(streams, offsets, 5 - link, read);
        };
        const Share taps = sent(eta_taps(window, reading, piece));
        const Level level = level_of(sent, window, piece);
        const Run run = read_eta(staged, reading, piece, taps, level);
#pragma unroll
        for (int n = 0; n < RUN; ++n) received[row].in_my_run(n) = restored(run.at[n], level.value);
    }
    const Fetcher read(window, piece.first, piece.length);
    const Share eta = own_eta(streams, offsets, link, read);
    const Share r = own_r(streams, offsets, link, read);
    __syncthreads();

    const int first_x = piece.first - tiles.first - piece.tile * tiles.length - tiles.length / 2;
#pragma unroll
    for (int n = 0; n < RUN; ++n) {
        if (!read.has(n)) continue;
        const int k = threadIdx.x + n * blockDim.x;
        const long long index = piece.first + k;
        Pair own = {eta[n], r[n]};
        own = taken_in(own, {received[0][k], paired ? received[1][k] : 0.0}, offsets, link,
                       smooth_excess(reading, first_x + k), clock, paired);
        // On tiles r has a shorter stencil than eta. This keeps its gaps as wide all the same.
        if (clock == CLOCK_LINEAR) own.first += 0.0 * own.second;
        window.eta[link][index - window.start] = own.first;
        if (clock != CLOCK_OFF) window.r[link][index - window.start] = own.second;
    }
}

// The sums of a piece. Those of three outputs wait in shared memory, as do all of X, Y and Z.
enum { HELD_OUTPUTS = 3 };

struct HeldSums {
    PieceRow<Number> rows[HELD_OUTPUTS];
    double levels[HELD_OUTPUTS];  // the sums of what was taken off the streams
};

struct PieceSums {
    HeldSums& held;
    double* first;       // the piece's first sample of output 0
    long long stride;    // from output to output
    int start, stop;     // the samples of the piece that are wanted
    int group;           // the outputs that are held, over HELD_OUTPUTS
    int outputs;

    __device__ __forceinline__ PieceSums(HeldSums& shared, const Output& out, const Piece& piece)
        : held(shared),
          first(out.values + (out.first_row + blockIdx.y) * out.record_size + piece.first),
          stride(out.batch * out.record_size),
          start(out.start > piece.first ? out.start - piece.first : 0),
          stop(out.stop < piece.first + piece.length ? out.stop - piece.first : piece.length),
          group(0), outputs(out.outputs) {
        for (int output = 0; outputs > HELD_OUTPUTS && output < outputs; ++output) {
            for (int k = start + threadIdx.x; k < stop; k += blockDim.x) {
                first[output * stride + k] = 0.0;
            }
        }
        clear();
    }

    __device__ __forceinline__ void clear() {
#pragma unroll
        for (int k = 0; k < HELD_OUTPUTS * RUN; ++k) held.rows[k / RUN].in_my_run(k % RUN) = {};
        for (int row = 0; row < HELD_OUTPUTS && threadIdx.x == 0; ++row) held.levels[row] = 0.0;
    }

    __device__ __forceinline__ void add(const Tree& tree, int use, const Run& terms, Level level) {
        const int output = tree.use_outputs[use];
        if (output / HELD_OUTPUTS != group) {
            flush();
            __syncthreads();
            clear();
            group = output / HELD_OUTPUTS;
        }
        const int row = output % HELD_OUTPUTS;
        const Number times = factor(tree.use_weights[use]);
#pragma unroll
        for (int n = 0; n < RUN; ++n) {
            Number& sum = held.rows[row].in_my_run(n);
            sum = fma(times, terms.at[n], sum);
        }
        if (Level::IS_USED && threadIdx.x == 0) {
            held.levels[row] += tree.level_weights[use] * level.value;
        }
    }

    __device__ __forceinline__ void flush() {
        __syncthreads();
        for (int row = 0; row < HELD_OUTPUTS && group * HELD_OUTPUTS + row < outputs; ++row) {
            double* const target = first + (group * HELD_OUTPUTS + row) * stride;
            for (int k = start + threadIdx.x; k < stop; k += blockDim.x) {
                // With more outputs than are held, a row is flushed several times.
                const double sum = restored(held.rows[row][k], held.levels[row]);
                target[k] = finite_or_nan(outputs > HELD_OUTPUTS ? target[k] + sum : sum);
            }
        }
    }
};

// One edge's term from totals. The state is the measured Doppler factor minus 1, and `offset` is
// all that was taken off eta.
__device__ __forceinline__ Number measured_term(const Edge& edge, Number& state, Number eta,
                                                Number r, Number offset) {
    if (edge.advance) state = normalised(over_one_plus(state - r, r));
    const Number term = fma(state, eta + offset, eta);
    if (edge.steps && !edge.advance) state = normalised(state + fma(r, state, r));
    return term;
}

// One edge's term from fluctuations. The state is the clock sum. Beat notes are constant here.
__device__ __forceinline__ Number linear_term(const Edge& edge, Number& state, Number eta, Number r,
                                              Level level, Number excess,
                                              const KnotTable& beat_notes) {
    if (edge.link < 3) eta = fma(factor(-beat_notes.values[6 + edge.link]), r, eta);
    r = fma(excess, r, r);
    if (edge.advance) state = state - r;
    const Number shifted = fma(excess, eta + level, eta);
    const Number term = fma(factor(beat_notes.values[edge.link]), state, shifted);
    if (edge.steps && !edge.advance) state = state + r;
    return term;
}

extern "C" TILE_BOUNDS __global__ void combine_on_tiles(Window window, Tiles tiles,
                                                        StreamOffsets offsets, KnotTable beat_notes,
                                                        Tree tree, int clock, Output out) {
    __shared__ Staged staged;
    __shared__ HeldSums held;
    __shared__ Reading readings[2];  // of this edge and the next, by turns
    const Piece piece(tiles, out.start, blockIdx.x);
    const long long skipped = blockIdx.y * out.record_size - window.start;
    PieceSums sums(held, out, piece);
    Run state = {}, stack[STACK_DEPTH];
    stack[0] = state;
    if (tree.edge_count > 0) hold(readings[0], reading_of(tiles, piece.tile, 0));

    for (int number = 0; number < tree.edge_count; ++number) {
        const Edge edge = tree.edges[number];
        const Reading& reading = readings[number % 2];
        if (clock != CLOCK_OFF && edge.restore >= 0) state = stack[edge.restore];
        if (clock != CLOCK_OFF && edge.save >= 0) stack[edge.save] = state;

        const bool needs_eta = edge.last_use > edge.first_use;
        const bool needs_r =
            (clock == CLOCK_LINEAR && edge.link < 3) || (clock != CLOCK_OFF && edge.steps);
        const auto eta_of = [&](auto read) { return read(window.eta[edge.link] + skipped); };
        const auto r_of = [&](auto read) { return read(window.r[edge.link] + skipped); };
        const Share taps = needs_eta ? eta_of(eta_taps(window, reading, piece)) : Share{};
        const Share taps_of_r = needs_r ? r_of(r_taps(window, reading, piece)) : Share{};
        const Level level = needs_eta ? level_of(eta_of, window, piece) : Level{};
        if (number + 1 < tree.edge_count) {
            hold(readings[(number + 1) % 2], reading_of(tiles, piece.tile, number + 1));
        }

        Run eta = {}, r = {};
        if (needs_r) r = read_r(staged, reading, piece, taps_of_r, clock == CLOCK_LINEAR);
        if (needs_eta) eta = read_eta(staged, reading, piece, taps, level);
        if (clock == CLOCK_MEASURED) {
            const Number offset = level.plus(offsets.eta[edge.link]);
#pragma unroll
            for (int n = 0; n < RUN; ++n) {
                eta.at[n] = measured_term(edge, state.at[n], eta.at[n], r.at[n], offset);
            }
        } else if (clock == CLOCK_LINEAR || reading.form != FORM_COPY) {
#pragma unroll
            for (int n = 0; n < RUN; ++n) {
                const Number excess = excess_at(reading, piece, n);
                eta.at[n] = clock == CLOCK_OFF ? fma(excess, eta.at[n] + level, eta.at[n])
                                               : linear_term(edge, state.at[n], eta.at[n], r.at[n],
                                                             level, excess, beat_notes);
            }
        }
        for (int use = edge.first_use; use < edge.last_use; ++use) sums.add(tree, use, eta, level);
    }
    sums.flush();
}

// Reading a staged stream in float pairs. read_doubles.cu lists the names that both files define.
//
// A reading is the stencil's middle tap, plus a filter on the differences of samples. The stream is
// read less its level in the piece, so that the 47 bits go to what varies.

using Number = FloatPair;
using Run = RunOf<FloatPair>;

// Signals are held times 2^56. Then floats cover strains of 1e-35 as well as phases of 1e18.
enum { SIGNAL_SCALE = 56 };

__device__ __forceinline__ FloatPair signal(double value) { return pair_of(value, SIGNAL_SCALE); }
__device__ __forceinline__ FloatPair factor(double value) { return pair_of(value, 0); }

struct Level {
    static constexpr bool IS_USED = true;
    double value;

    __device__ __forceinline__ FloatPair plus(double offset) const { return signal(value + offset); }
};

__device__ __forceinline__ FloatPair operator+(FloatPair value, Level level) {
    return value + signal(level.value);
}

__device__ __forceinline__ double restored(FloatPair value, double level) {
    return double_of(value, SIGNAL_SCALE) + level;
}

template <class Stream>
__device__ __forceinline__ Level level_of(Stream stream, const Window& window, const Piece& piece) {
    return {typical_sample(stream, window, piece)};
}

__device__ __forceinline__ FloatPair excess_at(const Reading& reading, const Piece& piece, int n) {
    const FloatPair middle = reading.excess_pair;
    return {middle.high, fmaf(piece.x_single + n, reading.excess_slope, middle.low)};
}

struct Staged {
    union {
        FloatPair samples[SLOTS];
        double exact[SLOTS];  // for direct evaluation
    };
    union {
        FloatPair differences[SLOTS];
        float differences_of_r[SLOTS];  // one float holds such a difference well enough
    };
};

// What the stencil adds to its middle tap. The weights at the centre of the run are made once, as
// pairs, and each sample adds what its own shift changes in plain floats.
__device__ __forceinline__ Run beyond_middle(const Staged& staged, const Reading& reading,
                                             const Piece& piece) {
    FloatPair steps[ORDER + RUN - 1];
    float largest = 0.0f;
#pragma unroll
    for (int k = 0; k < ORDER + RUN - 1; ++k) {
        steps[k] = staged.differences[in_run(SPARE_TAPS + k)];
        largest = fmaxf(largest, fabsf(steps[k].high));
    }
    // The shift's move at the centre is `move`, and at sample n it is further by `rest[n]`.
    const float* terms = reading.move_single;
    const float centre = piece.x_single + 0.5f * (RUN - 1), move = __fmul_rn(centre, terms[1]);
    const float lacking = fmaf(centre, reading.move_low, fmaf(centre, terms[1], -move) + terms[0]);
    // Each sum starts at a bias that outweighs it, so that every step's rounding can be recovered.
    const float bias = 4.0f * largest;
    float rest[RUN];
    Run sums;
#pragma unroll
    for (int n = 0; n < RUN; ++n) {
        const float x = piece.x_single + n;
        rest[n] = fmaf(n - 0.5f * (RUN - 1), terms[1], fmaf(x * x, terms[2], lacking));
        sums.at[n] = {bias, 0.0f};
    }
#pragma unroll
    for (int j = 0; j < ORDER; ++j) {
        const SplitWeight weight = reading.split[j];
        const float square = reading.square[j], biased = fmaf(move, weight.linear, weight.biased);
        const float high = __fsub_rn(biased, WEIGHT_BIAS);
        const float low = fmaf(move, weight.linear, __fsub_rn(weight.biased, biased)) +
                          fmaf(move, fmaf(move, square, weight.linear_rest), weight.rest);
        const float slope = fmaf(move + move, square, weight.linear);
#pragma unroll
        for (int n = 0; n < RUN; ++n) {
            const FloatPair step = steps[n + j], sum = sums.at[n];
            const float next = fmaf(high, step.high, sum.high);
            const float lost = fmaf(high, step.low, fmaf(high, step.high, __fsub_rn(sum.high, next)));
            const float small = fmaf(rest[n], fmaf(rest[n], square, slope), low);
            sums.at[n] = {next, sum.low + fmaf(small, step.high, lost)};
        }
    }
#pragma unroll
    for (int n = 0; n < RUN; ++n) sums.at[n].high = __fsub_rn(sums.at[n].high, bias);
    return sums;
}

__device__ __forceinline__ Run read_eta(Staged& staged, const Reading& reading, const Piece& piece,
                                        const Share& taps, Level level) {
    const int count = piece.length + ETA_OVERHANG;
    Run run;
    if (reading.form == FORM_EXACT) {
        stage(staged.exact, taps, count, [&](double sample) { return sample - level.value; });
        const RunOf<double> exact = evaluated(staged.exact, reading, piece, count);
#pragma unroll
        for (int n = 0; n < RUN; ++n) run.at[n] = signal(exact.at[n]);
        return run;
    }
    stage(staged.samples, taps, count, [&](double sample) { return signal(sample - level.value); });
    if (reading.form == FORM_COPY) return copied(staged.samples, SPARE_TAPS + LEAD);
    stage_differences(staged.differences, staged.samples, count,
                      [](FloatPair late, FloatPair early) { return late - early; });
    run = beyond_middle(staged, reading, piece);
    const Run middle = copied(staged.samples, SPARE_TAPS + LEAD);
#pragma unroll
    for (int n = 0; n < RUN; ++n) run.at[n] = normalised(middle.at[n] + run.at[n]);
    return run;
}

// A measured r is a pure number. A linear one is a signal, which a beat note will multiply.
__device__ __forceinline__ Run read_r(Staged& staged, const Reading& reading, const Piece& piece,
                                      const Share& taps, bool is_signal) {
    const int count = piece.length + R_ORDER;
    const int scale = is_signal ? SIGNAL_SCALE : 0;
    stage(staged.samples, taps, count, [&](double sample) { return pair_of(sample, scale); });
    Run run = copied(staged.samples, R_ORDER / 2);
    if (reading.form == FORM_COPY) return run;
    const auto minus = [](FloatPair late, FloatPair early) {
        return (late.high - early.high) + (late.low - early.low);
    };
    stage_differences(staged.differences_of_r, staged.samples, count, minus);
#pragma unroll
    for (int n = 0; n < RUN; ++n) {
        const float change = change_of_r(reading, piece, n, staged.differences_of_r);
        run.at[n] = run.at[n] + FloatPair{change, 0.0f};
    }
    return run;
}

// One level of a batch of noises. See gputdi/backends/noise_jobs.py.

__device__ __forceinline__ unsigned long long mixed(unsigned long long word) {
    word = (word ^ word >> 30) * FIRST_MIXER;
    word = (word ^ word >> 27) * SECOND_MIXER;
    return word ^ word >> 31;
}

// A block stages the inputs of its steps, drawing the white ones, and a thread makes the phases of
// one step. The series is blockIdx.y.
extern "C" __global__ void draw_noise(const unsigned long long* keys, const double* weights,
                                      int taps, long long first, const double* coarse,
                                      long long coarse_size, long long skipped, long long steps,
                                      double* out) {
    __shared__ double inputs[NOISE_INPUTS][NOISE_THREADS + MOST_NOISE_TAPS];
    const long long series = blockIdx.y, start = static_cast<long long>(blockIdx.x) * NOISE_THREADS;
    const int count = min(steps - start, static_cast<long long>(NOISE_THREADS));

    for (int k = threadIdx.x; k < count + taps - 1; k += NOISE_THREADS) {
#pragma unroll
        for (int pair = 0; pair < PHASES / 2; ++pair) {
            const unsigned long long counter = 2 * (first + start + k) + pair;
            const unsigned long long word = mixed(keys[series] + counter * WORD_STEP);
            const double uniform = ((word >> ANGLE_BITS) + 0.5) / (1ULL << (64 - ANGLE_BITS));
            const double half_cycles = (word & ((1ULL << ANGLE_BITS) - 1)) * (2.0 / (1 << ANGLE_BITS));
            const double radius = sqrt(-2 * log(uniform));
            double sine, cosine;
            sincospi(half_cycles, &sine, &cosine);
            inputs[2 * pair][k] = radius * cosine;
            inputs[2 * pair + 1][k] = radius * sine;
        }
        inputs[PHASES][k] = coarse[series * coarse_size + skipped + start + k];
    }
    __syncthreads();
    if (threadIdx.x >= count) return;

    const double* own = weights + series * NOISE_INPUTS * taps * PHASES;
    double totals[PHASES] = {};
    for (int row = 0; row < NOISE_INPUTS; ++row) {
        for (int tap = 0; tap < taps; ++tap, own += PHASES) {
            const double x = inputs[row][threadIdx.x + tap];
#pragma unroll
            for (int phase = 0; phase < PHASES; ++phase) totals[phase] = fma(x, own[phase], totals[phase]);
        }
    }
#pragma unroll
    for (int phase = 0; phase < PHASES; ++phase) {
        out[(series * steps + start + threadIdx.x) * PHASES + phase] = totals[phase];
    }
}

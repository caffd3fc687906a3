// The tiled approximations. gputdi/backends/expansion.py gives each with its error.
//
// Two small kernels work out a Reading for each tile and edge. A sample then spends under two
// FP64 operations on a tap of eta. What is below 1e-7 of eta is in float32, on differences of
// samples: the second-order term, the OUTER taps at each end of the first-order one, and all of r.

// See Tiles in gputdi/backends/interface.py. `first` is the sample at which tile 0 starts.
struct Tiles {
    double* readings;
    long long first, count, length, readings_per_tile;
    double linear_below;
};

// The weight of a difference, for read_pairs.cu: the middle's plus WEIGHT_BIAS, which rounds all
// weights alike; what that rounding lost; the first-order weight; and what a float lacks of it.
constexpr float WEIGHT_BIAS = 3.0f;

struct alignas(16) SplitWeight {
    float biased, rest, linear, linear_rest;
};

// With x the samples past the tile's middle, the shift is middle + x (slope + x bend), and its move
// over h is move[0] + x (move[1] + x move[2]).
struct alignas(16) Reading {
    double middle, slope, bend, move[3];
    double excess[2];                               // the Doppler factor minus 1, and its slope
    double constant[ORDER + 1], linear[ORDER + 1];  // weights of the samples
    float square[ORDER];                            // weights of their differences
    float of_r[R_ORDER], r_slope[R_ORDER];          // those for r, and their change per sample
    float early[OUTER + 1], late[OUTER + 1];        // those for the OUTER ends of `linear`
    float move_single[3];
#if PAIRS
    float move_low, excess_slope;                   // the first is what move_single[1] lacks
    FloatPair excess_pair;
    SplitWeight split[ORDER];
#endif
    int form, tap, r_tap;                           // taps count from the output's own sample
};
static_assert(sizeof(Reading) <= 8 * READING_DOUBLES, "launch.py allots too little");

// A reading is copied in words of 16 bytes.
constexpr int READING_WORDS = sizeof(Reading) / sizeof(int4);

__device__ __forceinline__ int4* words_of(const Reading& reading) {
    return reinterpret_cast<int4*>(const_cast<Reading*>(&reading));
}

__device__ __forceinline__ Reading& reading_of(const Tiles& tiles, long long tile, int number) {
    const long long place = (tile * tiles.readings_per_tile + number) * READING_DOUBLES;
    return *reinterpret_cast<Reading*>(tiles.readings + place);
}

// Leaves in `move` each reading's shifts at the start, middle and end of each tile. The six
// readings after the edges' are those of the first pass.
extern "C" __global__ void walk_tiles(Tiles tiles, KnotTable delays, Tree tree) {
    const long long tile = thread_sample();
    if (tile >= tiles.count) return;
    const int node = blockIdx.y;
    const long long index = tiles.first + tile * tiles.length + node * (tiles.length / 2);
    double shift = 0.0, stack[STACK_DEPTH];
    stack[0] = shift;
    for (int number = 0; number < tree.edge_count; ++number) {
        const Edge edge = tree.edges[number];
        if (edge.restore >= 0) shift = stack[edge.restore];
        if (edge.save >= 0) stack[edge.save] = shift;
        if (edge.advance) shift -= solve_advance<true>(delays, edge.link, index, shift).value;
        reading_of(tiles, tile, number).move[node] = shift;
        if (edge.steps && !edge.advance) {
            shift += curve<true>(delays, edge.link, index, shift).value;
        }
    }
    for (int number = tree.edge_count; number < tiles.readings_per_tile; ++number) {
        const int link = number - tree.edge_count;
        reading_of(tiles, tile, number).move[node] = curve<true>(delays, link, index, 0.0).value;
    }
}

// With its loops wholly unrolled, a reading is made in registers. A large one would not fit there.
constexpr int WEIGHING_STEPS = IS_SHORT_STENCIL && !PAIRS ? READING_WORDS : 1;

// Lagrange weights at `position` taps past the first, which sum to exactly 1.
__device__ __forceinline__ void weigh(double position, int order, const double* denominators,
                                      double* weights) {
    double product = 1.0, total = 0.0, distance = position;
#pragma unroll WEIGHING_STEPS
    for (int j = 0; j <= order; ++j, distance -= 1.0) {
        weights[j] = product * denominators[j];
        product *= distance;
    }
    product = 1.0;
#pragma unroll WEIGHING_STEPS
    for (int j = order; j >= 0; --j) {
        weights[j] = fma(weights[j], product, 6.0) - 6.0;  // multiples of 2^-50 add exactly
        total += weights[j];
        product *= position - j;
    }
    weights[order / 2] += 1.0 - total;
}

__device__ __forceinline__ void weigh_r(Reading& reading) {
    const double whole = floor(-reading.middle);
    const double position = R_ORDER / 2 - reading.middle - whole;
    double weights[R_ORDER + 1], ahead[R_ORDER + 1], later = 1.0, gained = 0.0;
    weigh(position, R_ORDER, R_DENOMINATORS, weights);
    weigh(position + R_STEP, R_ORDER, R_DENOMINATORS, ahead);
    for (int j = 0; j < R_ORDER; ++j) {
        later -= weights[j];
        gained += ahead[j] - weights[j];
        reading.of_r[j] = static_cast<float>(later - (j < R_ORDER / 2));
        reading.r_slope[j] = static_cast<float>(gained * reading.slope * (1 / R_STEP));
    }
    reading.r_tap = static_cast<int>(whole) - R_ORDER / 2;
}

#if PAIRS
// Summing by parts turns the weights of samples into weights of their differences.
__device__ __forceinline__ void finish_weights(Reading& reading) {
    double later = 1.0, later_linear = 0.0;
#pragma unroll WEIGHING_STEPS
    for (int j = 0; j < ORDER; ++j) {
        later -= reading.constant[j], later_linear -= reading.linear[j];
        const double weight = j < LEAD ? later - 1.0 : later;
        const float biased = static_cast<float>(weight) + WEIGHT_BIAS, linear = later_linear;
        reading.split[j] = {biased, static_cast<float>(weight - (biased - WEIGHT_BIAS)), linear,
                            static_cast<float>(later_linear - linear)};
    }
    reading.move_low = static_cast<float>(reading.move[1] - reading.move_single[1]);
}
#else
// Each outer weight moves inwards, and leaves itself as the weight of a difference.
__device__ __forceinline__ void finish_weights(Reading& reading) {
#pragma unroll WEIGHING_STEPS
    for (int j = 0; j < OUTER; ++j) {
        reading.early[j] = static_cast<float>(-reading.linear[j]);
        reading.late[j] = static_cast<float>(reading.linear[ORDER - j]);
        reading.linear[j + 1] += reading.linear[j];
        reading.linear[ORDER - j - 1] += reading.linear[ORDER - j];
    }
}
#endif

__device__ __forceinline__ void weigh_eta(Reading& reading, double position, double h) {
    double behind[ORDER + 1], sum = 0.0;
    weigh(position - h, ORDER, DENOMINATORS, reading.linear);
    weigh(position + h, ORDER, DENOMINATORS, behind);
    if (reading.form == FORM_PARABOLA) weigh(position, ORDER, DENOMINATORS, reading.constant);
#pragma unroll WEIGHING_STEPS
    for (int j = 0; j <= ORDER; ++j) {
        const double mean = (reading.linear[j] + behind[j]) * 0.5;
        if (reading.form == FORM_CHORD) reading.constant[j] = mean;
        reading.linear[j] = mean - behind[j];
        sum -= mean - reading.constant[j];
        if (j < ORDER) reading.square[j] = static_cast<float>(sum);
    }
    finish_weights(reading);
}

extern "C" __global__ void weigh_tiles(Tiles tiles, int clock, double doppler) {
    if (thread_sample() >= tiles.count * tiles.readings_per_tile) return;
    // In the table the threads of a warp lie far apart, so each reading goes there only once.
    Reading &stored = reading_of(tiles, 0, thread_sample()), reading = {};
    const double half = tiles.length / 2, middle = stored.move[1];
    const double before = middle - stored.move[0], after = stored.move[2] - middle;
    const double slope = (after + before) / (2.0 * half);
    const double bend = (after - before) / (2.0 * half * half);
    const double whole = floor(ROUNDING - middle), mu = -middle - whole;
    // Rounded as the weights' positions will be, so that nothing is lost there.
    const double near = (mu + 48.0) - 48.0, farthest = half * (fabs(slope) + half * fabs(bend));
    const double h = ((farthest > LEAST_SPREAD ? farthest : LEAST_SPREAD) + 48.0) - 48.0;

    reading.middle = middle, reading.slope = slope, reading.bend = bend;
    reading.excess[0] = -doppler * slope, reading.excess[1] = -2.0 * doppler * bend;
#if PAIRS
    reading.excess_pair = pair_of(reading.excess[0], 0), reading.excess_slope = reading.excess[1];
#endif
    reading.move[0] = (near - mu) / h, reading.move[1] = slope / h, reading.move[2] = bend / h;
    for (int j = 0; j < 3; ++j) reading.move_single[j] = static_cast<float>(reading.move[j]);
    reading.tap = static_cast<int>(whole) - LEAD;
    reading.form = h < tiles.linear_below ? FORM_CHORD : FORM_PARABOLA;
    if (mu - h < -ROUNDING || mu + h > FADE_START) reading.form = FORM_EXACT;
    if (farthest == 0.0 && mu == 0.0) reading.form = FORM_COPY;
    if (clock != CLOCK_OFF) weigh_r(reading);
    if (reading.form == FORM_CHORD || reading.form == FORM_PARABOLA) {
        weigh_eta(reading, LEAD + near, h);
    }
#pragma unroll WEIGHING_STEPS
    for (int k = 0; k < READING_WORDS; ++k) words_of(stored)[k] = words_of(reading)[k];
}

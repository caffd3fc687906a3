// Closure: a bank of short filters over a window, which takes readout noise out of r.

// See Filters in gputdi/backends/interface.py. `work` has its rows, as long as the window's.
struct FilterRow {
    int target, first_step, last_step;
};

struct FilterStep {
    int source, stride, taps, first_weight, drifts;
};

struct Filters {
    const FilterRow* rows;
    const FilterStep* steps;
    const int* lags;
    const double* weights;
    double* work;
    long long row_length, stretches, step_count, weight_count, origin, stretch_bits;
};

// r less its smooth part, for link blockIdx.y.
extern "C" __global__ void open_closure(Window window, Filters filters, KnotTable rates,
                                        int clock) {
    const long long k = thread_sample(), index = window.start + k;
    if (index >= window.stop) return;
    const int link = blockIdx.y;
    const double rate = clock == CLOCK_MEASURED ? curve(rates, link, index, 0.0).value : 0.0;
    filters.work[link * filters.row_length + k] = window.r[link][k] + rate;
}

// Makes the row first_row + blockIdx.y of the filters' table.
extern "C" __global__ void filter_rows(Window window, Filters filters, int first_row) {
    const long long k = thread_sample(), size = window.stop - window.start;
    if (k >= size) return;
    const FilterRow row = filters.rows[first_row + blockIdx.y];
    long long stretch = (window.start + k - filters.origin) >> filters.stretch_bits;
    if (stretch >= filters.stretches) stretch = filters.stretches - 1;
    const double past = (double)(window.start + k - filters.origin) -
                        (stretch + 0.5) * (1LL << filters.stretch_bits);

    double total = 0.0, change = 0.0;
    for (int number = row.first_step; number < row.last_step; ++number) {
        const FilterStep step = filters.steps[number];
        const long long tap = k - filters.lags[stretch * filters.step_count + number];
        if (tap < 0 || tap + (step.taps - 1) * step.stride >= size) {
            total = nan("");
            break;
        }
        const double* weights =
            filters.weights + stretch * filters.weight_count + step.first_weight;
        const double* x = filters.work + step.source * filters.row_length + tap;
        for (int j = 0; j < step.taps; ++j) total = fma(weights[j], x[j * step.stride], total);
        if (!step.drifts) continue;
        for (int j = 0; j < step.taps; ++j) change = fma(weights[step.taps + j], x[j], change);
    }
    filters.work[row.target * filters.row_length + k] = fma(past, change, total);
}

extern "C" __global__ void finish_closure(Streams streams, StreamOffsets offsets, Window window,
                                          Filters filters, int clock) {
    const long long k = thread_sample(), index = window.start + k;
    if (index >= window.stop) return;
    const int link = blockIdx.y;
    const double noise = filters.work[link * filters.row_length + k];
    window.r[link][k] -= noise;
    // Either way eta takes on the gaps of r.
    const bool scales = clock == CLOCK_MEASURED;
    const double sent = scales ? sent_by(streams, offsets, 5 - link, At{index}) : 0.0;
    window.eta[link][k] -= noise * (scales ? sent + offsets.sent[link] : 0.0);
}

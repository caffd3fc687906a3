// All that gputdi/utils/summary.py wants to know of some rows, in one pass over them.

// The FACTS of gputdi/utils/row_kernels.py, and the sum of the samples.
struct Summary {
    double first, gaps, zeros, repeats, travel, low, least_step, high, largest_step, total;
};

enum { WARP = 32 };

template <class Join>
__device__ __forceinline__ double over_the_warp(double value, Join join) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value = join(value, __shfl_down_sync(0xffffffff, value, distance));
    }
    return value;
}

// A block is one warp. It summarises `length` samples of row blockIdx.y.
extern "C" __global__ void summarise(Rows rows, long long size, long long length, double* out) {
    const double *first = rows.first[blockIdx.y], *second = rows.second[blockIdx.y];
    const auto value_at = [&](long long k) { return second ? first[k] - second[k] : first[k]; };
    const long long start = blockIdx.x * length, stop = min(start + length, size);
    double total = 0.0, travel = 0.0;
    double low = nan(""), high = low, least_step = low, largest_step = low;
    int gaps = 0, zeros = 0, repeats = 0;
    for (long long k = start + threadIdx.x; k < stop; k += WARP) {
        const double value = value_at(k), step = k + 1 < size ? value_at(k + 1) - value : nan("");
        total += value, travel += fmax(fabs(step), 0.0);
        gaps += !isfinite(value), zeros += value == 0.0, repeats += step == 0.0;
        low = fmin(low, value), high = fmax(high, value);
        least_step = fmin(least_step, step), largest_step = fmax(largest_step, step);
    }
    const auto plus = [](double a, double b) { return a + b; };
    const auto least = [](double a, double b) { return fmin(a, b); };
    const auto most = [](double a, double b) { return fmax(a, b); };
    const Summary summary = {
        value_at(start),
        over_the_warp(gaps, plus),
        over_the_warp(zeros, plus),
        over_the_warp(repeats, plus),
        over_the_warp(travel, plus),
        over_the_warp(low, least),
        over_the_warp(least_step, least),
        over_the_warp(high, most),
        over_the_warp(largest_step, most),
        over_the_warp(total, plus),
    };
    if (threadIdx.x == 0) {
        reinterpret_cast<Summary*>(out)[1LL * blockIdx.y * gridDim.x + blockIdx.x] = summary;
    }
}

// Rows that lie anywhere in memory. Their addresses go by value, so that nothing is uploaded.

// Row k is first[k], less second[k] unless that is null.
struct Rows {
    const double *first[MOST_ROWS], *second[MOST_ROWS];
};

// Row blockIdx.y of `out` gets `count` samples that are `stride` apart, from `start` on.
extern "C" __global__ void gather(const __grid_constant__ Rows rows, long long start,
                                  long long stride, long long count, double* out) {
    const double *first = rows.first[blockIdx.y], *second = rows.second[blockIdx.y];
    const long long k = 1LL * blockIdx.x * blockDim.x + threadIdx.x, index = start + k * stride;
    if (k < count) out[blockIdx.y * count + k] = second ? first[index] - second[index] : first[index];
}

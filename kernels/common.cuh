// Shared by every kernel. Launches use THREADS threads a block and at most MOST_BLOCKS blocks, with grid-stride loops.
// Sums go through fixed trees and never through atomics, so that a run repeats exactly.

#define THREADS 256
#define MOST_BLOCKS 1024
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)

typedef long long index_t;

// The precision of traces and spectra. The host compiles each file again for double.
typedef float real;
typedef float2 real2;

__device__ real2 make_real2(real x, real y) { return {x, y}; }

#define FOR_GRID(i, count) \
    for (index_t i = (index_t)blockIdx.x * THREADS + threadIdx.x; i < (count); i += (index_t)gridDim.x * THREADS)
#define FOR_BLOCK(i, count) for (index_t i = threadIdx.x; i < (count); i += THREADS)

// Every thread of the block must call this, and every thread gets the result.
template <bool maximum = false>
__device__ double reduce_block(double value) {
    __shared__ double warps[THREADS / 32];
    for (int distance = 16; distance > 0; distance /= 2) {
        const double other = __shfl_down_sync(0xffffffffu, value, distance);
        value = maximum ? fmax(value, other) : value + other;
    }
    __syncthreads();  // the previous call may still be reading `warps`
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = value;
    __syncthreads();
    value = warps[0];
    for (int warp = 1; warp < THREADS / 32; ++warp) value = maximum ? fmax(value, warps[warp]) : value + warps[warp];
    return value;
}

// `partials` holds rows of MOST_BLOCKS sums, one from each block.
template <bool maximum = false>
__device__ void store_partial(double value, double* partials, int row) {
    value = reduce_block<maximum>(value);
    if (threadIdx.x == 0) partials[row * MOST_BLOCKS + blockIdx.x] = value;
}

template <bool maximum = false>
__device__ double total_of(const double* partials, int row, index_t blocks) {
    double value = 0;
    FOR_BLOCK(i, blocks) value = maximum ? fmax(value, partials[row * MOST_BLOCKS + i]) : value + partials[row * MOST_BLOCKS + i];
    return reduce_block<maximum>(value);
}

// A trace at a fractional sample, by a windowed sinc whose table is [phases + 1, taps]. It is zero off the trace.
__device__ real between_samples(const real* trace, index_t samples, double where, const real* sinc, index_t taps,
                                 index_t phases) {
    const double source = where + taps / 2 + 1;
    if (!(source >= 0 && source < samples + taps)) return 0;
    const index_t left = (index_t)source, phase = (index_t)((source - left) * phases + 0.5);
    real sum = 0;
    for (index_t tap = 0; tap < taps; ++tap) {
        const index_t t = left + tap - taps;
        if (t >= 0 && t < samples) sum += sinc[phase * taps + tap] * trace[t];
    }
    return sum;
}

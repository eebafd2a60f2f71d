// What surrounds an FFT along the first axis, and the wavelet's correlations.
//
// A cube is [row, traces]. The FFT works on a block [width, row] that holds `count` of its traces from `start`, since
// cuFFT is five times as fast along contiguous rows. So each of these kernels transposes too.
#include "common.cuh"

__device__ real2 times(real2 a, real2 b) { return make_real2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

#define TILE 32

// store(row, column, load(row, column)) for every cell. Neighbouring threads load along a row, and store down a column.
template <typename Value, typename Load, typename Store>
__device__ void transpose(index_t rows, index_t columns, Load load, Store store) {
    __shared__ Value tile[TILE][TILE + 1];  // the spare column spreads a tile's column over the banks
    const index_t across = (columns + TILE - 1) / TILE, tiles = across * ((rows + TILE - 1) / TILE);
    for (index_t number = blockIdx.x; number < tiles; number += gridDim.x) {
        const index_t top = number / across * TILE, left = number % across * TILE;
#pragma unroll 4
        for (int cell = 0; cell < TILE * TILE; cell += THREADS) {
            const int row = (cell + threadIdx.x) / TILE, column = (cell + threadIdx.x) % TILE;
            if (top + row < rows && left + column < columns) tile[row][column] = load(top + row, left + column);
        }
        __syncthreads();
#pragma unroll 4
        for (int cell = 0; cell < TILE * TILE; cell += THREADS) {
            const int column = (cell + threadIdx.x) / TILE, row = (cell + threadIdx.x) % TILE;
            if (top + row < rows && left + column < columns) store(top + row, left + column, tile[row][column]);
        }
        __syncthreads();
    }
}

#define SPAN index_t traces, index_t start, index_t count, index_t width

KERNEL pad(const real* cube, const real* gain, index_t samples, real* block, index_t padded, SPAN) {
    transpose<real>(
        padded, width,
        [=](index_t t, index_t trace) { return t < samples && trace < count ? gain[t] * cube[t * traces + start + trace] : (real)0; },
        [=](index_t t, index_t trace, real value) { block[trace * padded + t] = value; });
}

KERNEL keep_band(const real2* block, index_t bins, const real2* scale, real2* spectrum, index_t band, SPAN) {
    transpose<real2>(
        count, band,
        [=](index_t trace, index_t f) { return times(scale[f], block[trace * bins + f]); },
        [=](index_t trace, index_t f, real2 value) { spectrum[f * traces + start + trace] = value; });
}

// cuFFT does not normalise, and leaves the result undefined unless zero frequency and Nyquist are real.
KERNEL expand_band(const real2* spectrum, const real2* scale, index_t band, real2* block, index_t padded, SPAN) {
    const real norm = (real)1 / padded;
    const index_t bins = padded / 2 + 1;
    transpose<real2>(
        bins, width,
        [=](index_t f, index_t trace) {
            return f < band && trace < count ? times(scale[f], spectrum[f * traces + start + trace]) : make_real2(0, 0);
        },
        [=](index_t f, index_t trace, real2 value) {
            block[trace * bins + f] = make_real2(norm * value.x, f == 0 || 2 * f == padded ? (real)0 : norm * value.y);
        });
}

KERNEL crop_and_mute(const real* block, index_t padded, const real* gain, const int* first, real* cube, index_t samples, SPAN) {
    transpose<real>(
        count, samples,
        [=](index_t trace, index_t t) { return t >= first[start + trace] ? gain[t] * block[trace * padded + t] : (real)0; },
        [=](index_t trace, index_t t, real value) { cube[t * traces + start + trace] = value; });
}

// out[f] = the sum over traces of weight conj(a) b, as two doubles. A block takes a frequency at a time.
KERNEL correlate(const real2* a, const real2* b, const real* weight, index_t band, index_t traces, double* out) {
    for (index_t f = blockIdx.x; f < band; f += gridDim.x) {
        double in_phase = 0, imaginary = 0;
        FOR_BLOCK(i, traces) {
            const real2 x = a[f * traces + i], y = b[f * traces + i];
            in_phase += weight[i] * (x.x * y.x + x.y * y.y);
            imaginary += weight[i] * (x.x * y.y - x.y * y.x);
        }
        in_phase = reduce_block(in_phase);
        imaginary = reduce_block(imaginary);
        if (threadIdx.x == 0) out[2 * f] = in_phase, out[2 * f + 1] = imaginary;
    }
}

// What surrounds an FFT along the first axis, and the wavelet's correlations.
//
// A cube is [row, traces]. The FFT works on a block [row, width] that holds `count` of its traces from `start`.
#include "common.cuh"

__device__ real2 times(real2 a, real2 b) { return make_real2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

#define SPAN index_t traces, index_t start, index_t count, index_t width

KERNEL pad(const real* cube, const real* gain, index_t samples, real* block, index_t padded, SPAN) {
    FOR_GRID(i, padded * width) {
        const index_t t = i / width, trace = i - t * width;
        block[i] = t < samples && trace < count ? gain[t] * cube[t * traces + start + trace] : (real)0;
    }
}

KERNEL keep_band(const real2* block, const real2* scale, real2* spectrum, index_t band, SPAN) {
    FOR_GRID(i, band * count) {
        const index_t f = i / count, trace = i - f * count;
        spectrum[f * traces + start + trace] = times(scale[f], block[f * width + trace]);
    }
}

// cuFFT does not normalise, and leaves the result undefined unless zero frequency and Nyquist are real.
KERNEL expand_band(const real2* spectrum, const real2* scale, index_t band, real2* block, index_t padded, SPAN) {
    const real norm = (real)1 / padded;
    FOR_GRID(i, (padded / 2 + 1) * width) {
        const index_t f = i / width, trace = i - f * width;
        const real2 value = f < band && trace < count ? times(scale[f], spectrum[f * traces + start + trace]) : make_real2(0, 0);
        block[i] = make_real2(norm * value.x, f == 0 || 2 * f == padded ? (real)0 : norm * value.y);
    }
}

KERNEL crop_and_mute(const real* block, const real* gain, const int* first, real* cube, index_t samples, SPAN) {
    FOR_GRID(i, samples * count) {
        const index_t t = i / count, trace = i - t * count;
        cube[t * traces + start + trace] = t >= first[start + trace] ? gain[t] * block[t * width + trace] : (real)0;
    }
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

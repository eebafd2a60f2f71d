// What surrounds an FFT along the first axis, and the wavelet's correlations.
//
// A cube is [row, traces]. The FFT works on a block [row, width] that holds `count` of its traces from `start`.
#include "common.cuh"

__device__ float2 times(float2 a, float2 b) { return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

#define SPAN index_t traces, index_t start, index_t count, index_t width

KERNEL pad(const float* cube, const float* gain, index_t samples, float* block, index_t padded, SPAN) {
    FOR_GRID(i, padded * width) {
        const index_t t = i / width, trace = i - t * width;
        block[i] = t < samples && trace < count ? gain[t] * cube[t * traces + start + trace] : 0.0f;
    }
}

KERNEL keep_band(const float2* block, const float2* scale, float2* spectrum, index_t band, SPAN) {
    FOR_GRID(i, band * count) {
        const index_t f = i / count, trace = i - f * count;
        spectrum[f * traces + start + trace] = times(scale[f], block[f * width + trace]);
    }
}

// cuFFT does not normalise, and leaves the result undefined unless zero frequency and Nyquist are real.
KERNEL expand_band(const float2* spectrum, const float2* scale, index_t band, float2* block, index_t padded, SPAN) {
    const float norm = 1.0f / padded;
    FOR_GRID(i, (padded / 2 + 1) * width) {
        const index_t f = i / width, trace = i - f * width;
        const float2 value = f < band && trace < count ? times(scale[f], spectrum[f * traces + start + trace]) : make_float2(0, 0);
        block[i] = make_float2(norm * value.x, f == 0 || 2 * f == padded ? 0.0f : norm * value.y);
    }
}

KERNEL crop_and_mute(const float* block, const float* gain, const int* first, float* cube, index_t samples, SPAN) {
    FOR_GRID(i, samples * count) {
        const index_t t = i / count, trace = i - t * count;
        cube[t * traces + start + trace] = t >= first[start + trace] ? gain[t] * block[t * width + trace] : 0.0f;
    }
}

// out[f] = the sum over traces of weight conj(a) b, as two doubles. A block takes a frequency at a time.
KERNEL correlate(const float2* a, const float2* b, const float* weight, index_t band, index_t traces, double* out) {
    for (index_t f = blockIdx.x; f < band; f += gridDim.x) {
        double real = 0, imaginary = 0;
        FOR_BLOCK(i, traces) {
            const float2 x = a[f * traces + i], y = b[f * traces + i];
            real += weight[i] * (x.x * y.x + x.y * y.y);
            imaginary += weight[i] * (x.x * y.y - x.y * y.x);
        }
        real = reduce_block(real);
        imaginary = reduce_block(imaginary);
        if (threadIdx.x == 0) out[2 * f] = real, out[2 * f + 1] = imaginary;
    }
}

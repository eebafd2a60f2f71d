// Filters on a volume [gather, trace, time].
#include "common.cuh"

// A bank, with one filter for each patch of output samples. The adjoint gathers too, so no two threads write to one place.
KERNEL filter_bank(const real* x, const real* bank, const int* lags, index_t taps, index_t gathers, index_t traces,
                   index_t samples, index_t depth, index_t width, index_t height, index_t adjoint, real* out) {
    const index_t columns = (traces + width - 1) / width, rows = (samples + height - 1) / height, sign = adjoint ? 1 : -1;
    FOR_GRID(n, gathers * traces * samples) {
        const index_t k = n % samples, j = n / samples % traces, i = n / samples / traces;
        const index_t own = (i / depth * columns + j / width) * rows + k / height;
        real sum = 0;
        for (index_t tap = 0; tap < taps; ++tap) {
            const index_t si = i + sign * lags[3 * tap], sj = j + sign * lags[3 * tap + 1], sk = k + sign * lags[3 * tap + 2];
            if (si < 0 || si >= gathers || sj < 0 || sj >= traces || sk < 0 || sk >= samples) continue;
            const index_t patch = adjoint ? (si / depth * columns + sj / width) * rows + sk / height : own;
            sum += bank[patch * taps + tap] * x[(si * traces + sj) * samples + sk];
        }
        out[n] = sum;
    }
}

// Traces at the fractional samples `where`. Whichever of the two has fewer rows is repeated.
KERNEL interpolate(const real* traces, index_t rows, index_t samples, const real* where, index_t places, index_t length,
                   const real* sinc, index_t taps, index_t phases, real* out, index_t size) {
    FOR_GRID(n, size)
        out[n] = between_samples(traces + n / length % rows * samples, samples, where[n % places], sinc, taps, phases);
}

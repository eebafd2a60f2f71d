// Work on single traces: moveout, and the measures that editing compares.
#include "common.cuh"

// out[n, t] = traces[n, sqrt(t^2 + square) + shift]. `moves` holds pairs of those two, each for `repeat` traces.
KERNEL warp(const real* traces, index_t samples, const double* moves, index_t repeat, const real* sinc, index_t taps,
            index_t phases, real* out, index_t length, index_t size) {
    FOR_GRID(i, size) {
        const index_t n = i / length, t = i - n * length;
        const double* move = moves + 2 * (n / repeat);
        const double squared = (double)t * t + move[0];
        // Most cards are slow in double precision, so only the small difference from t takes a root, as `real`.
        const double source = t + (double)((real)move[0] / (sqrt((real)fmax(squared, 0.0)) + t + 1e-20f)) + move[1];
        out[i] = squared >= 0 ? between_samples(traces + n * samples, samples, source, sinc, taps, phases) : (real)0;
    }
}

// A block takes a trace at a time. See `Backend.changes`.
KERNEL changes(const real* traces, index_t count, index_t samples, const real* factor, const real* gain,
               index_t length, real* steps, index_t padded, real* energy, index_t windows, real* sums) {
    for (index_t n = blockIdx.x; n < count; n += gridDim.x) {
        const real* trace = traces + n * samples;
        const real scale = factor[n];
        const auto step = [=](index_t t) { return scale * trace[t + 1] - scale * trace[t]; };
        real total = 0, first = 0, fourth = 0;
        FOR_BLOCK(t, samples - 1) {
            const real own = step(t);
            steps[n * padded + t] = gain[t] * own;
            total += scale * trace[t];
            if (t >= samples - 4) continue;
            const real bend = step(t + 3) - own + 3 * (step(t + 1) - step(t + 2));
            first += own * own * own * own;
            fourth += bend * bend * bend * bend;
        }
        const double mean = reduce_block(total) / samples, steep = reduce_block(first), rough = reduce_block(fourth);
        if (threadIdx.x == 0) sums[3 * n] = mean, sums[3 * n + 1] = steep, sums[3 * n + 2] = rough;
        FOR_BLOCK(window, windows) {  // the reductions' barriers have made `steps` visible
            real power = 0;
            for (index_t t = window * length; t < (window + 1) * length; ++t) power += steps[n * padded + t] * steps[n * padded + t];
            energy[n * windows + window] = power;
        }
    }
}

// See `Backend.pair_sums`.
KERNEL pair_sums(const real2* spectra, index_t band, const int* pairs, index_t count, const real* weights,
                 const real2* turns, real* out) {
    FOR_GRID(pair, count) {
        const index_t first = pairs[pair] * band, second = pairs[count + pair] * band, kind = pairs[2 * count + pair] * band;
        real cross = 0, own = 0, other = 0;
        for (index_t f = 0; f < band; ++f) {
            const real2 a = spectra[first + f], b = spectra[second + f], turn = turns[kind + f];
            const real weight = weights[kind + f];
            cross += weight * ((a.x * b.x + a.y * b.y) * turn.x - (a.x * b.y - a.y * b.x) * turn.y);
            own += weight * (a.x * a.x + a.y * a.y);
            other += weight * (b.x * b.x + b.y * b.y);
        }
        out[pair] = cross, out[count + pair] = own, out[2 * count + pair] = other;
    }
}

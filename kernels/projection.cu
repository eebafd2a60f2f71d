// Projection of model + step * gradient on the l1 ball, without sorting and without the host.
//
// The threshold is found by Newton's method on the l1 norm that it leaves (Michelot, 1986). The host queues a fixed
// number of passes, each of which returns at once if the search has ended; `finish_threshold` does any that remain.
#include "common.cuh"

enum { THRESHOLD, COUNT, DONE, PER_STEP, PASSES };  // the entries of `search`

__device__ real trial(const real* model, const real* gradient, real step, index_t i) {
    return fma(step, gradient[i], model[i]);
}

__device__ void newton_step(double* search, double sum, double count, double radius) {
    const double threshold = search[THRESHOLD], next = fmax((sum - radius) / fmax(count, 1.0), 0.0);
    // Only the warm start can lie above the root. From the second pass on, the threshold rises to it.
    const bool ended = search[PASSES] > 0 ? count == search[COUNT] || next <= threshold : next == threshold;
    search[THRESHOLD] = ended && search[PASSES] > 0 && count == 0 ? threshold : next;
    search[COUNT] = count;
    search[DONE] = ended;
    search[PASSES] += 1;
}

KERNEL start_threshold(double* search, real step, double radius) {
    if (threadIdx.x != 0) return;
    search[THRESHOLD] = radius > 0 ? search[PER_STEP] * step : 1e300;
    search[DONE] = !(radius > 0);
    search[COUNT] = search[PASSES] = 0;
}

KERNEL sum_above(const real* model, const real* gradient, real step, index_t size, const double* search, double* partials) {
    if (search[DONE] != 0) return;
    const double threshold = search[THRESHOLD];
    double sum = 0, count = 0;
    FOR_GRID(i, size) {
        const double magnitude = fabs(trial(model, gradient, step, i));
        if (magnitude > threshold) sum += magnitude, count += 1;
    }
    store_partial(sum, partials, 0);
    store_partial(count, partials, 1);
}

// One block.
KERNEL update_threshold(double* search, const double* partials, index_t blocks, double radius) {
    if (search[DONE] != 0) return;
    const double sum = total_of(partials, 0, blocks), count = total_of(partials, 1, blocks);
    if (threadIdx.x == 0) newton_step(search, sum, count, radius);
}

// One block. It is slow on a large array, but needed only for rare inputs, and it makes the result exact for all.
KERNEL finish_threshold(const real* model, const real* gradient, real step, index_t size, double* search, double radius) {
    while (search[DONE] == 0) {
        const double threshold = search[THRESHOLD];
        double sum = 0, count = 0;
        FOR_BLOCK(i, size) {
            const double magnitude = fabs(trial(model, gradient, step, i));
            if (magnitude > threshold) sum += magnitude, count += 1;
        }
        sum = reduce_block(sum);
        count = reduce_block(count);
        if (threadIdx.x == 0) newton_step(search, sum, count, radius);
        __syncthreads();
    }
    if (threadIdx.x == 0) search[PER_STEP] = radius > 0 && step > 0 ? search[THRESHOLD] / step : 0;
}

// The model becomes its projection and the gradient the move, whose energy goes to row 2 of `partials`.
KERNEL shrink(real* model, real* gradient, real step, index_t size, const double* search, double* partials) {
    const double threshold = search[THRESHOLD];
    double energy = 0;
    FOR_GRID(i, size) {
        const double value = trial(model, gradient, step, i);
        const double shrunk = value - fmin(fmax(value, -threshold), threshold), move = shrunk - model[i];
        model[i] = (real)shrunk;
        gradient[i] = (real)move;
        energy += move * move;
    }
    store_partial(energy, partials, 2);
}

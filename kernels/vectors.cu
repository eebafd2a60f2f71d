// The fused half of a gradient step that follows the forward operator, and the other vector operations.
#include "common.cuh"

// residual -= change, with <residual, change> before it in row 0 and |change|^2 in row 1.
KERNEL advance(real* residual, const real* change, index_t size, double* partials) {
    double slope = 0, energy = 0;
    FOR_GRID(i, size) {
        const real r = residual[i], a = change[i];
        slope += (double)r * a;
        energy += (double)a * a;
        residual[i] = r - a;
    }
    store_partial(slope, partials, 0);
    store_partial(energy, partials, 1);
}

KERNEL inner_product(const real* a, const real* b, index_t size, double* partials) {
    double sum = 0;
    FOR_GRID(i, size) sum += (double)a[i] * b[i];
    store_partial(sum, partials, 0);
}

// The l1 norm in row 0, and the largest magnitude in row 1.
KERNEL magnitudes(const real* a, index_t size, double* partials) {
    double sum = 0, largest = 0;
    FOR_GRID(i, size) {
        const double magnitude = fabs(a[i]);
        sum += magnitude;
        largest = fmax(largest, magnitude);
    }
    store_partial(sum, partials, 0);
    store_partial<true>(largest, partials, 1);
}

KERNEL combine(real alpha, const real* x, real beta, real* y, index_t size) {
    FOR_GRID(i, size) y[i] = alpha * x[i] + beta * y[i];
}

// One block. Rows 0 and 1 come from `blocks` blocks and row 2 from `move_blocks`; out[3] is the maximum of row 1.
KERNEL totals(const double* partials, index_t blocks, index_t move_blocks, double* out) {
    const double first = total_of(partials, 0, blocks), second = total_of(partials, 1, blocks);
    const double third = total_of(partials, 2, move_blocks), largest = total_of<true>(partials, 1, blocks);
    if (threadIdx.x == 0) out[0] = first, out[1] = second, out[2] = third, out[3] = largest;
}

// Raises the flag if a value is infinite or not a number. Threads that race all write the same.
KERNEL flag_bad_floats(const float* values, index_t size, int* flag) {
    FOR_GRID(i, size) if (!(fabsf(values[i]) <= 3.402823466e38f)) *flag = 1;
}

KERNEL flag_bad_doubles(const double* values, index_t size, int* flag) {
    FOR_GRID(i, size) if (!(fabs(values[i]) <= 1.7976931348623157e308)) *flag = 1;
}

// Runs CUDA kernels on the CPU: one fiber a thread, blocks in turn, with barriers and shuffles that yield.
// A launch fails if the threads of a block, or the lanes of a warp, do not all reach the same barrier.
#undef _FORTIFY_SOURCE
#include <setjmp.h>
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <utility>

#define __global__
#define __device__ static inline
#define __shared__ static
#define __launch_bounds__(threads)
#define __syncthreads() emulator::wait(emulator::AT_BLOCK, __LINE__)
#define __shfl_down_sync(mask, value, distance) emulator::shuffle(value, distance, __LINE__)

struct float2 { float x, y; };
struct double2 { double x, y; };
using std::fabs, std::fma, std::sqrt;  // CUDA overloads them for float too
static struct { unsigned x; } threadIdx, blockIdx, gridDim;

namespace emulator {
enum State { READY, AT_WARP, AT_BLOCK, ENDED };
struct Fiber { jmp_buf place; State state; int line; double offered, received; int distance; char stack[32768]; };
static Fiber fibers[1024];
static jmp_buf scheduler;
static std::function<void()> body;
static int created = 0;

static void wait(State state, int line) {
    Fiber& self = fibers[threadIdx.x];
    self.state = state, self.line = line;
    if (!_setjmp(self.place)) _longjmp(scheduler, 1);
}

static double shuffle(double value, int distance, int line) {
    Fiber& self = fibers[threadIdx.x];
    self.offered = value, self.distance = distance;
    wait(AT_WARP, line);
    return self.received;
}

static void live() {
    for (;;) wait(ENDED, 0), body();
}

__attribute__((noinline)) static void create(int thread) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {fibers[thread].stack, 0, sizeof fibers[thread].stack};
    makecontext(&context, live, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) static void resume(int thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread].place, 1);
}

static bool together(int first, int count) {
    for (int t = first; t < first + count; ++t)
        if (fibers[t].state != fibers[first].state || fibers[t].line != fibers[first].line) return false;
    return true;
}

// A warp runs as far as it can before the next starts, which is what exposes a missing barrier.
static bool run_warp(int first, bool reversed) {
    for (;;) {
        for (int lane = 0; lane < 32; ++lane) resume(first + (reversed ? 31 - lane : lane));
        if (!together(first, 32)) return false;
        if (fibers[first].state != AT_WARP) return true;
        for (int lane = 0; lane < 32; ++lane) {
            const int from = lane + fibers[first + lane].distance;
            fibers[first + lane].received = fibers[first + (from < 32 ? from : lane)].offered;
        }
    }
}

static int run(int blocks, int threads, bool reversed) {
    gridDim.x = blocks;
    if (threads == 1) {
        for (blockIdx.x = threadIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) body();
        return 0;
    }
    while (created < threads) create(created++);
    for (int block = 0; block < blocks; ++block) {
        blockIdx.x = reversed ? blocks - 1 - block : block;
        do {
            bool agreed = true;
            for (int first = 0; first < threads; first += 32) agreed &= run_warp(reversed ? threads - 32 - first : first, reversed);
            if (!agreed || !together(0, threads)) return created = 0, 1;
        } while (fibers[0].state != ENDED);
    }
    return 0;
}

// Arguments arrive as CUDA's do: an array of pointers to their values. `sizes` catches one of the wrong width.
template <typename... Types, size_t... I>
static int launch(void (*kernel)(Types...), std::index_sequence<I...>, int blocks, int threads, int reversed, void** values, int* sizes) {
    if (sizes[sizeof...(I)] != 0 || ((sizes[I] != sizeof(Types)) || ...)) return 2;
    body = [=] { kernel(*static_cast<Types*>(values[I])...); };
    return run(blocks, threads, reversed);
}

template <typename... Types, typename... Rest>
static int start(void (*kernel)(Types...), Rest... rest) { return launch(kernel, std::index_sequence_for<Types...>(), rest...); }
}  // namespace emulator

#define EXPORT(kernel)                                                                              \
    extern "C" int launch_##kernel(int blocks, int threads, int reversed, void** values, int* sizes) { \
        return emulator::start(kernel, blocks, threads, reversed, values, sizes);                   \
    }

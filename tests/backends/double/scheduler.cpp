// Runs a CUDA grid on one CPU thread: blocks in turn, and each block's threads as coroutines.
//
// A thread runs as far as it can before the next one starts, in rising or falling order, so a missing
// barrier lets a reader overtake its writer. A barrier or shuffle that not all threads reach is an error.

#include <setjmp.h>
#include <ucontext.h>

struct Dim { unsigned x; };
extern "C" { Dim threadIdx, blockIdx, blockDim, gridDim; }

namespace {

constexpr unsigned WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 32 * 1024 + 64;

struct Barrier { unsigned arrived, round; };

struct Thread {
    jmp_buf resume;
    bool exists, finished;
    Barrier* awaited;
    unsigned awaited_round;
    double offered[2];
};

Thread threads[MOST_THREADS];
alignas(64) char stacks[MOST_THREADS][STACK_BYTES];
Barrier of_block, of_warp[MOST_THREADS / WARP];
jmp_buf scheduler;
void (*kernel)(void**);
void** arguments;

// swapcontext makes a system call, so it only starts a thread; later switches are long jumps.
void yield() {
    if (!_setjmp(threads[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

void run_kernels() {
    for (;;) {
        kernel(arguments);
        threads[threadIdx.x].finished = true;
        yield();
    }
}

void switch_to(unsigned number) {
    threadIdx.x = number;
    if (_setjmp(scheduler)) return;
    if (threads[number].exists) _longjmp(threads[number].resume, 1);
    threads[number].exists = true;
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = stacks[number];
    start.uc_stack.ss_size = STACK_BYTES;
    makecontext(&start, run_kernels, 0);
    setcontext(&start);
}

void wait_at(Barrier& barrier, unsigned expected) {
    Thread& self = threads[threadIdx.x];
    self.awaited = &barrier;
    self.awaited_round = barrier.round;
    if (++barrier.arrived == expected) barrier = {0, barrier.round + 1};
    yield();
}

// Takes one warp as far as it can go, and says whether any of its threads moved.
bool run_warp(unsigned warp, bool falling) {
    bool moved = false;
    for (bool again = true; again; moved |= again) {
        again = false;
        for (unsigned step = 0; step < WARP; ++step) {
            const unsigned number = warp * WARP + (falling ? WARP - 1 - step : step);
            const Thread& thread = threads[number];
            if (thread.finished || (thread.awaited && thread.awaited->round == thread.awaited_round)) continue;
            switch_to(number);
            again = true;
        }
    }
    return moved;
}

bool run_block(bool falling) {
    const unsigned n_warps = blockDim.x / WARP;
    of_block = {};
    for (Barrier& barrier : of_warp) barrier = {};
    for (unsigned i = 0; i < blockDim.x; ++i) threads[i].finished = false, threads[i].awaited = nullptr;
    for (bool moved = true; moved;) {
        moved = false;
        for (unsigned i = 0; i < n_warps; ++i) moved |= run_warp(falling ? n_warps - 1 - i : i, falling);
    }
    bool complete = true;
    for (unsigned i = 0; i < blockDim.x; ++i)
        if (!threads[i].finished) threads[i].exists = complete = false;
    return complete;
}

}  // namespace

extern "C" void __syncthreads() { wait_at(of_block, blockDim.x); }

extern "C" double exchange_in_warp(double value, int lane_mask) {
    Barrier& barrier = of_warp[threadIdx.x / WARP];
    // Two slots in turn, since a thread may offer its next value before its partner has taken this one.
    const unsigned slot = barrier.round % 2;
    threads[threadIdx.x].offered[slot] = value;
    wait_at(barrier, WARP);
    return threads[threadIdx.x ^ lane_mask].offered[slot];
}

// Returns 0, or 1 for a deadlock.
extern "C" int launch(void (*function)(void**), void** values, unsigned n_blocks, unsigned n_threads, int falling) {
    kernel = function, arguments = values, gridDim.x = n_blocks, blockDim.x = n_threads;
    for (unsigned i = 0; i < n_blocks; ++i) {
        blockIdx.x = falling ? n_blocks - 1 - i : i;
        if (!run_block(falling)) return 1;
    }
    return 0;
}

// What CUDA gives a kernel, for the host's compiler. It includes nothing, which keeps compiling quick.

struct Dim { unsigned x; };
extern "C" {
extern Dim threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();
double exchange_in_warp(double value, int lane_mask);
}

#define __global__
#define __device__
#define __launch_bounds__(threads)
// Blocks run one after another, so one variable serves them all.
#define __shared__ static

template <class T> T __shfl_xor_sync(unsigned mask, T value, int lane_mask) {
    if (mask != 0xffffffffu) __builtin_trap();
    return (T)exchange_in_warp(value, lane_mask);
}

// Threads change over only at barriers and shuffles, so this is atomic.
template <class T> T atomicAdd(T* address, T value) {
    const T old = *address;
    *address = old + value;
    return old;
}

#define MATH(name) \
    static inline float name(float a) { return __builtin_##name##f(a); } \
    static inline double name(double a) { return __builtin_##name(a); }
MATH(exp) MATH(log) MATH(log1p) MATH(sqrt) MATH(fabs) MATH(tanh)
template <class T> T pow(T a, T b) { return (T)__builtin_pow(a, b); }
template <class T> bool isfinite(T a) { return __builtin_isfinite(a); }

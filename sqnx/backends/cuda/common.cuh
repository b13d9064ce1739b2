// Shared by every kernel. `Real` is defined before this text. Blocks are whole warps in one dimension.

typedef long long Long;

constexpr int WARP = 32;

#define BLOCK_LOOP(i, n) for (Long i = threadIdx.x; i < (n); i += blockDim.x)
#define GRID_LOOP(i, n) \
    for (Long i = (Long)blockIdx.x * blockDim.x + threadIdx.x; i < (n); i += (Long)gridDim.x * blockDim.x)

// The sum over each group of `lanes` neighbours, a power of two up to WARP. The whole warp must call.
template <class T> __device__ T lanes_sum(T value, int lanes) {
    for (int distance = lanes / 2; distance > 0; distance /= 2)
        value += __shfl_xor_sync(0xffffffffu, value, distance);
    return value;
}

// The sum over the block, for every thread. The whole block must call.
template <class T> __device__ T block_sum(T value) {
    __shared__ T of_warp[WARP];
    value = lanes_sum(value, WARP);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    T total = 0;
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) total += of_warp[warp];
    __syncthreads();
    return total;
}

// As in the Array API, and unlike fmax and fmin, a NaN wins.
template <class T> __device__ T maximum(T a, T b) { return a >= b || a != a ? a : b; }
template <class T> __device__ T minimum(T a, T b) { return a <= b || a != a ? a : b; }

// Python's %, whose result has the sign of b.
__device__ inline Long floor_remainder(Long a, Long b) { return b == 0 ? 0 : (a % b + b) % b; }

// Products by one block, of row-major matrices. Neighbouring threads read neighbouring entries.

__device__ inline Real vector_vector(const Real* a, const Real* b, Long n) {
    Real sum = 0;
    BLOCK_LOOP(j, n) sum += a[j] * b[j];
    return block_sum(sum);
}

__device__ inline void matrix_vector(Real* out, const Real* matrix, const Real* vector, Long m, Long n) {
    for (Long i = threadIdx.x / WARP; i < m; i += blockDim.x / WARP) {
        Real sum = 0;
        for (Long j = threadIdx.x % WARP; j < n; j += WARP) sum += matrix[i * n + j] * vector[j];
        sum = lanes_sum(sum, WARP);
        if (threadIdx.x % WARP == 0) out[i] = sum;
    }
}

__device__ inline void vector_matrix(Real* out, const Real* vector, const Real* matrix, Long m, Long n) {
    BLOCK_LOOP(j, n) {
        Real sum = 0;
        for (Long i = 0; i < m; ++i) sum += vector[i] * matrix[i * n + j];
        out[j] = sum;
    }
}

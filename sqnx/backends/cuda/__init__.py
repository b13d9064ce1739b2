"""CuPy arrays and the CUDA kernels."""

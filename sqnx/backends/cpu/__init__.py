"""Numba kernels. Importing this package's modules loads Numba."""

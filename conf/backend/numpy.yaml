_target_: sqnx.backends.NumpyBackend
dtype: float64
kernels: true

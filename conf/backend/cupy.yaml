_target_: sqnx.backends.CupyBackend
device: auto  # a GPU's number; auto is 0, and spreads the jobs of a parallel sweep over the visible GPUs
dtype: float64  # or float32
kernels: true  # false keeps to plain CuPy operations

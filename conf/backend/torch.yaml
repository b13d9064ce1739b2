_target_: sqnx.backends.TorchBackend
device: cpu  # or cuda:N; cuda is GPU 0, and spreads the jobs of a parallel sweep over the visible GPUs
dtype: float64  # or float32
kernels: true  # no effect: torch always takes the plain path

# Robust regression on fresh samples. There are no passes: set run.max_iter, and optimizer.large_batch if there is one.
_target_: sqnx.objectives.StreamingRegression
n_features: 10
noise: 1.0
seed: 0
init: null

# Robust regression on fresh samples. A stream has no passes and no last row:
# limit it with run.max_iter, and give optimizer.large_batch a number.
defaults:
  - override /optimizer@_global_.optimizer: sdlbfgs

_target_: sqnx.objectives.StreamingRegression
n_features: 10
noise: 1.0
seed: 0
init: null

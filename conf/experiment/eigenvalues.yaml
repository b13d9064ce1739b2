# The extreme eigenvalues of ClippedSQN's H on robust regression, as one of delta, q and kappa moves.
_target_: sqnx.experiments.eigenvalues.vary
data: {_target_: sqnx.data.synthetic, n_samples: 5000, n_features: 100, density: 0.1, labels: shared, seed: 0}
iterations: 200
seeds: [0, 1, 2]
values:
  delta: [0.0001, 0.001, 0.01, 0.1, 1, 10]
  q: [0.0003, 0.001, 0.003, 0.01, 0.03, 0.09]
  kappa: [0.1, 0.3, 1, 3, 10, 30]
settings:
  lr: 0.03
  epsilon: 0.1
  L0: 1.0
  L1: 0.0
  large_batch: 2000
  small_batch: 100
  period: 20
  memory: 5
  delta: 0.01
  q: 0.03
  kappa: 1.7

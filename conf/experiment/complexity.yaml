# Samples needed against epsilon on a stream. lr, L0, the batch sizes and the period come from the theorem.
_target_: sqnx.experiments.complexity.measure
_recursive_: false
stream: {n_features: 5, noise: 1.0, seed: 0}
epsilons: [0.056, 0.04, 0.028, 0.02, 0.014]
slack: 2  # the target is slack × epsilon; the theorem's own constant is over 3
seeds: [0, 1, 2, 3, 4]
methods:
  spider: {_target_: sqnx.spider}
  clippedsqn: {_target_: sqnx.clipped_sqn, L1: 0, memory: 5, delta: 1.0, q: 0.004, kappa: 2.5, gamma0: 1, gamma1: 0, sigma: 0}

# The paper's Figure 2: robust regression on its synthetic data, under both label rules.
defaults:
  - shared/comparison@_here_
  - _self_

problems:
  per_sample_labels:
    problem: ${experiment.shared.robust}
    data: {_target_: sqnx.data.synthetic, n_samples: 5000, n_features: 100, density: 0.1, labels: per_sample, seed: 0}
  shared_labels:
    problem: ${experiment.shared.robust}
    data: {_target_: sqnx.data.synthetic, n_samples: 5000, n_features: 100, density: 0.1, labels: shared, seed: 0}

methods:
  ssqnmed:
    delta: [0.0003, 0.003, 0.03, 0.3, 3]

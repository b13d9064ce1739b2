# The comparison of Figures 2 and 3 on a9a.
defaults:
  - shared/comparison@_here_
  - _self_

samples: 200000
shared:
  data_folder: null  # holds the LIBSVM file; null downloads it
  data: {_target_: sqnx.experiments.problems.standard_set, name: a9a, data_folder: "${experiment.shared.data_folder}"}
  logistic: {nonconvex: 0.001}
  epsilon: [0.0001, 0.001, 0.01, 1, 10]
  delta: [0.0001, 0.001, 0.01, 0.1, 1]
problems:
  robust_regression:
    problem: ${experiment.shared.robust}
    data: ${experiment.shared.data}
  nonconvex_logistic:
    problem: ${experiment.shared.logistic}
    data: ${experiment.shared.data}

# The paper's data: sparse rows uniform in [0, 1], labels sign(u . a).
_target_: sqnx.data.synthetic
n_samples: 5000
n_features: 100
density: 0.1  # the share of each row that is not zero
labels: per_sample  # per_sample (the paper's: each row has its own u) or shared (one u)
seed: 0

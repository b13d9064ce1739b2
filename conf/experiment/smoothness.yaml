# (L0, L1) of your own run: choose problem=, data=, optimizer= and seed= as usual.
_target_: sqnx.experiments.smoothness.measure
_recursive_: false
iterations: 300
seed: ${seed}
runs:
  run:
    problem: ${problem}
    data: ${data}
    optimizer: ${optimizer}

defaults:
  - _self_
  - damping: adaptive

_target_: sqnx.hessians.LBFGS
memory: 5

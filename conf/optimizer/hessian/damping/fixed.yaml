_target_: sqnx.hessians.FixedDamping
delta: 0.01
q: 0.25

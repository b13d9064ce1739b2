_target_: sqnx.hessians.AdaptiveDamping
delta: 0.01
q: 0.004
kappa: 2.5
gamma0: 1.0
gamma1: 1.0
sigma: 1.0

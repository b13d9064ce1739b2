_target_: sqnx.clipping.L0L1Clipping
lr: ${optimizer.lr}
epsilon: 0.1
L0: 1.0
L1: 1.0

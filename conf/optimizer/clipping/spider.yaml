_target_: sqnx.clipping.SpiderClipping
lr: ${optimizer.lr}
epsilon: 0.1
L0: 1.0

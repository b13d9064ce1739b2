_target_: sqnx.clipping.NormClipping
lr: ${optimizer.lr}
threshold: 1.0

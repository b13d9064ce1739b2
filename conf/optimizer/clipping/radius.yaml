_target_: sqnx.clipping.StepRadius
lr: ${optimizer.lr}
radius: 1.0

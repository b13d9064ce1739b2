_target_: sqnx.clipping.ConstantStep
lr: ${optimizer.lr}

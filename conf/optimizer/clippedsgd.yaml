_target_: sqnx.clipped_sgd
lr: 0.5
batch_size: 500
threshold: 1.0

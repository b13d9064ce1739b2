_target_: sqnx.sgd
lr: 0.5
batch_size: 500

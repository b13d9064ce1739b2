_target_: sqnx.estimators.Minibatch
batch_size: 500

_target_: sqnx.svrg
lr: 0.25
large_batch: null
small_batch: 100
period: 50

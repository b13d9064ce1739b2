_target_: sqnx.spider
lr: 0.5
epsilon: 0.1
L0: 1.0
large_batch: null
small_batch: 100
period: 50

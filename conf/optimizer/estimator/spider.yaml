_target_: sqnx.estimators.Spider
large_batch: null
small_batch: 100
period: 50

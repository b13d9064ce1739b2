_target_: sqnx.estimators.SVRG
large_batch: null
small_batch: 100
period: 50

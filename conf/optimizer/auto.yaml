_target_: sqnx.auto

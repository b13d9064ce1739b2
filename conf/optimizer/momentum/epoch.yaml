_target_: sqnx.momentum.EpochMomentum
period: 50

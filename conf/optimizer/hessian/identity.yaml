_target_: sqnx.hessians.Identity

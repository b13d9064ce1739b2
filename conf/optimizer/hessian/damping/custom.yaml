# Your own part: optimizer.hessian.damping._target_=module.Name, and +optimizer.hessian.damping.KEY=VALUE.
_target_: ???

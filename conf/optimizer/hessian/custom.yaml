# Your own part: optimizer.hessian._target_=module.Name, and +optimizer.hessian.KEY=VALUE.
_target_: ???

# Your own part: optimizer.estimator._target_=module.Name, and +optimizer.estimator.KEY=VALUE.
_target_: ???

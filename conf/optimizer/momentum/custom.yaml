# Your own part: optimizer.momentum._target_=module.Name, and +optimizer.momentum.KEY=VALUE.
_target_: ???

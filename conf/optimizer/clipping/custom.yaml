# Your own part: optimizer.clipping._target_=module.Name, and +optimizer.clipping.KEY=VALUE.
_target_: ???

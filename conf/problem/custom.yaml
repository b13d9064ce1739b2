# Your own objective: problem._target_=module.name, and +problem.KEY=VALUE for each of its settings.
_target_: ???
task: regression  # how the targets are read, if it takes `data`; or classification
init: null

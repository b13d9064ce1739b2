"""The `_target_`s of conf/experiment. Each writes its figures and their numbers into a folder."""

# A set of the LIBSVM collection by name, downloaded once. docs/data.md lists the names.
defaults:
  - override /optimizer@_global_.optimizer: auto

_target_: sqnx.data.fetch
name: null
test_fraction: 0.0  # hold out this share of the rows, in place of the set's test file
seed: 0
standardize: null
cache: null  # the folder for downloads; null is the user's cache
mirror: null  # an address in place of the collection's

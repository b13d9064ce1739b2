# The comparison of Figures 2 and 3 on w8a.
defaults:
  - a9a
  - _self_

shared:
  data: {name: w8a}

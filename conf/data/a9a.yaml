# Short for data=libsvm data.name=a9a.
defaults:
  - libsvm
  - _self_

name: a9a

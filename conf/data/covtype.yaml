# Short for data=libsvm data.name=covtype.
defaults:
  - libsvm
  - _self_

name: covtype

# Short for data=libsvm data.name=w8a.
defaults:
  - libsvm
  - _self_

name: w8a

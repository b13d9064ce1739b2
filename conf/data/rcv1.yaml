# Short for data=libsvm data.name=rcv1.
defaults:
  - libsvm
  - _self_

name: rcv1

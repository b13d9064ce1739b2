# Short for data=libsvm data.name=ijcnn1.
defaults:
  - libsvm
  - _self_

name: ijcnn1

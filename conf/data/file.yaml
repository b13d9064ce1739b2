# Your own file: LIBSVM, CSV, TSV, whitespace, Parquet, xlsx, npz or npy. See docs/data.md.
defaults:
  - override /optimizer@_global_.optimizer: auto

_target_: sqnx.data.load
path: null
target: null  # a column's name, or its position from 0; null is the last
test_path: null
test_fraction: 0.0  # or hold out this share of the rows
seed: 0  # draws the held-out rows
standardize: null  # null: yes for tables and arrays, no for LIBSVM
ignore: []  # columns to leave out
categorical: []  # columns to one-hot encode even if they hold numbers
missing: []  # what marks a missing cell, besides an empty one, ?, NA and the like

# Needed only where the file is ambiguous.
header: null  # true or false
separator: null  # comma, semicolon, tab, pipe, space or a character
decimal: null  # point or comma
encoding: null
sheet: null
skip_lines: []  # counted from 1

"""One small table, and what every spelling of it must be read as."""

import numpy as np

HEADER = ["price", "city", "rooms", "sold"]
ROWS = [
    ["1250.5", "Zürich", "3", "yes"],
    ["980.25", "San José", "2", "no"],
    ["21000.75", "Zürich", "5", "no"],
    ["0.5", "Oslo", "1", "yes"],
]
NAMES = ["price", "city=Oslo", "city=San José", "city=Zürich", "rooms"]
X = [[1250.5, 0, 0, 1, 3], [980.25, 0, 1, 0, 2], [21000.75, 0, 0, 1, 5], [0.5, 1, 0, 0, 1]]
Y = ["yes", "no", "no", "yes"]


def text(separator=",", header=HEADER, rows=ROWS, cell=str, end="\n"):
    lines = [header, *rows] if header else rows
    return "".join(separator.join(map(cell, line)) + end for line in lines)


def with_prices(*prices):
    return [[price, *row[1:]] for price, row in zip(prices, ROWS, strict=True)]


def assert_is_the_sample(data):
    np.testing.assert_array_equal(data.X, X)
    assert data.y.tolist() == Y


def said(data):
    return "\n".join(data.notes)

"""`auto`: a clipped, variance-reduced quasi-Newton method that tunes itself."""

from sqnx.autotune.method import Auto

__all__ = ["Auto"]

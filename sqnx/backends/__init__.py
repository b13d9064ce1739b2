"""Devices, transfers, sparse data and tuned kernels: all that the Array API does not cover."""

from sqnx.backends.dispatch import design_of, space_of, to_host, to_space
from sqnx.backends.settings import Backend, NumpyBackend

__all__ = ["Backend", "NumpyBackend", "design_of", "space_of", "to_host", "to_space"]

"""Devices, transfers, sparse data and tuned kernels: all that the Array API does not cover."""

from sqnx.backends.devices import CupyBackend, TorchBackend, device_errors, for_job
from sqnx.backends.dispatch import design_of, space_of, to_host, to_space
from sqnx.backends.settings import Backend, NumpyBackend

__all__ = [
    "Backend",
    "CupyBackend",
    "NumpyBackend",
    "TorchBackend",
    "design_of",
    "device_errors",
    "for_job",
    "space_of",
    "to_host",
    "to_space",
]

"""Data to fit: the paper's synthetic set, your own files, and the standard sets by name."""

from sqnx.data.dataset import Dataset
from sqnx.data.generated import synthetic

__all__ = ["Dataset", "synthetic"]

"""Data to fit: the paper's synthetic set, your own files, and the standard sets by name."""

from sqnx.data.dataset import Dataset
from sqnx.data.downloads import fetch
from sqnx.data.generated import synthetic
from sqnx.data.loading import load

__all__ = ["Dataset", "fetch", "load", "synthetic"]

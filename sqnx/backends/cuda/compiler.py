"""From CUDA text to something that can be launched."""

import warnings
from functools import cache
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

THREADS = 256
# Enough blocks on each multiprocessor to hide the latency of memory.
_BLOCKS_EACH = 4
C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long long"}


def read_source(name: str) -> str:
    return files("sqnx.backends.cuda").joinpath(name).read_text(encoding="ascii")


@cache
def compile_module(source: str, dtype: np.dtype) -> Any:
    """CuPy runs NVRTC when a function is first asked for, once a device, and keeps the result on disk."""
    code = f"typedef {C_TYPES[dtype.name]} Real;\n{read_source('common.cuh')}\n{source}"
    return cupy.RawModule(code=code)


@cache
def most_blocks(gpu: int) -> int:
    """The grid that fills a GPU. Kernels loop over whatever work is beyond it."""
    return _BLOCKS_EACH * cupy.cuda.Device(gpu).attributes["MultiProcessorCount"]


def blocks_for(count: int, each: int, gpu: int) -> int:
    return min(-(-count // each), most_blocks(gpu))


def warn_of_fallback(what: str, error: Exception) -> None:
    warnings.warn(
        f"the CUDA kernels for {what} are not used ({type(error).__name__}: {str(error).strip()[:500]}). "
        "The run goes on with plain CuPy operations, on the same GPU and more slowly.",
        RuntimeWarning,
        stacklevel=2,
    )

"""`RawModule` for the CPU: the product's CUDA text, compiled as C++ and run by scheduler.cpp."""

import ctypes
import itertools
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from tests.backends.double.arrays import is_overrun, ndarray
from tests.backends.double.machine import MACHINE

COMPILER = shutil.which("g++") or shutil.which("clang++")
_HERE = Path(__file__).parent
_KERNEL = re.compile(r'extern "C" __global__ void __launch_bounds__\(\w+\) (\w+)\(([^)]*)\)')
_DTYPES = {"float": "f4", "double": "f8", "int": "i4", "long long": "i8", "bool": "?"}
_launch_numbers = itertools.count()


class CompileException(Exception):
    pass


def _load(source, *flags, mode=ctypes.RTLD_LOCAL):
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/library.so"
        command = [COMPILER, "-std=c++17", "-shared", "-fPIC", *flags, "-x", "c++", "-", "-o", library]
        done = subprocess.run(command, input=source, capture_output=True, text=True)
        if done.returncode:
            raise CompileException(done.stderr)
        return ctypes.CDLL(library, mode)


@cache
def _scheduler():
    # A fortified longjmp refuses to change stacks.
    return _load((_HERE / "scheduler.cpp").read_text(), "-O1", "-U_FORTIFY_SOURCE", mode=ctypes.RTLD_GLOBAL)


@cache
def _compile(code):
    """Return the library, with an entry that unpacks arguments for each kernel, and their parameter types."""
    aliases = {alias: meaning for meaning, alias in re.findall(r"typedef ([\w ]+) (\w+);", code)}
    entries, signatures = [], {}
    for name, parameters in _KERNEL.findall(code):
        types = [parameter.strip().rpartition(" ")[0] for parameter in parameters.split(",")]
        unpacked = ", ".join(f"*({kind}*)values[{i}]" for i, kind in enumerate(types))
        entries.append(f'extern "C" void run_{name}(void** values) {{ {name}({unpacked}); }}')
        bases = [kind.removeprefix("const ").rstrip("*") for kind in types]
        signatures[name] = [
            (np.dtype(_DTYPES[aliases.get(base, base)]), kind.endswith("*"))
            for base, kind in zip(bases, types, strict=True)
        ]
    _scheduler()
    source = "\n".join([(_HERE / "device.h").read_text(), code, *entries])
    # Each module must call its own copy of a helper whose name other modules have too.
    return _load(source, "-nostdlib", "-Wl,-Bsymbolic"), signatures


class RawModule:
    def __init__(self, code):
        MACHINE.note("RawModule", [], ["code"])
        self._code = code

    def get_function(self, name):
        MACHINE.note("RawModule.get_function", [self, name])
        MACHINE.sources.add(self._code)
        library, signatures = _compile(MACHINE.tamper(self._code))
        return RawKernel(getattr(library, f"run_{name}"), signatures[name])


class RawKernel:
    def __init__(self, entry, signature):
        self._entry, self._signature = entry, signature

    def __call__(self, grid, block, args):
        MACHINE.note("RawKernel.__call__", [self, grid, block, args])
        MACHINE.counts["launches"] += 1
        [blocks], [threads] = grid, block
        assert type(args) is tuple
        assert blocks > 0
        assert threads in range(32, 1025, 32)
        values = [_packed(value, *kind) for value, kind in zip(args, self._signature, strict=True)]
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        if _scheduler().launch(self._entry, pointers, blocks, threads, next(_launch_numbers) // 3 % 2):
            raise RuntimeError("not every thread reached a barrier or a shuffle")
        if any(is_overrun(value) for value in args if isinstance(value, ndarray)):
            raise RuntimeError("the kernel wrote outside an array")


def _packed(value, dtype, is_pointer):
    """CuPy passes bytes unchecked: an array's address, an int as 64 bits, a float as a double."""
    if is_pointer and isinstance(value, ndarray):
        if value.dtype != dtype or not value.flags.c_contiguous or value.device.id != MACHINE.current:
            raise TypeError(f"a kernel needs contiguous {dtype} on the current device")
        return ctypes.c_void_p(value.host.ctypes.data)
    if type(value) is int and (value == 0 if is_pointer else dtype == np.int64):
        return ctypes.c_int64(value)
    if isinstance(value, float) and not is_pointer and dtype == np.float64:
        return ctypes.c_double(value)
    raise TypeError(f"a kernel got {type(value)} for {dtype}{'*' * is_pointer}")

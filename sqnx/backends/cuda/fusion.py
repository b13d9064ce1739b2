"""A Python function as one launch: trace it, wrap the lines in a kernel, and keep that for the next call."""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import cupy
import numpy as np

from sqnx.backends.cuda.compiler import THREADS, blocks_for, compile_module, warn_of_fallback
from sqnx.backends.cuda.tracing import BOOL, LONG, REAL, BlockTrace, Trace, Untraceable, Value

# One block reads memory far more slowly than a grid. Past this many entries, cuBLAS is worth its launches.
_BLOCK_ENTRIES = 1 << 18
# From this many entries on, the one block is as large as a block can be.
_WIDE_ENTRIES, _WIDE_THREADS = 1 << 14, 1024

#: What a kernel depends on in an operand: (dtype, shape) for an array, else its Python type.
Form = Any


class Program(NamedTuple):
    """A traced function. Its kernel takes the operands that are not None, `constants`, and new arrays."""

    kernel: Any
    blocks: int
    threads: int
    constants: tuple[int | float, ...]
    #: The shape and dtype of each new array.
    allocations: tuple[tuple[tuple[int, ...], np.dtype], ...]
    #: Where each result is, among the operands followed by the new arrays; a lone one if it is no tuple.
    results: tuple[int, ...] | int

    def __call__(self, operands: tuple[Any, ...]) -> Any:
        arrays = [cupy.empty(shape, dtype) for shape, dtype in self.allocations]
        given = [operand for operand in operands if operand is not None]
        self.kernel((self.blocks,), (self.threads,), (*given, *self.constants, *arrays))
        known = (*operands, *arrays)
        return known[self.results] if isinstance(self.results, int) else tuple(known[i] for i in self.results)


def fuse(
    function: Callable[..., Any], operands: tuple[Any, ...], tracer: type, dtype: np.dtype, gpu: int
) -> Program | None:
    """Return `function` as a program for operands like these, or None if it must take the plain path."""
    # A closure's variables may change, and it is often made anew for each call.
    if type(function) not in (FunctionType, MethodType) or getattr(function, "__closure__", None):
        return None
    try:
        return _cached_program(function, tuple(map(form_of, operands)), tracer, dtype, gpu)
    except Untraceable:
        return None


def form_of(operand: Any) -> Form:
    if not isinstance(operand, cupy.ndarray):
        return type(operand)
    if operand.ndim and not operand.flags.c_contiguous:
        raise Untraceable("an operand is not contiguous")
    return operand.dtype, operand.shape


@lru_cache(maxsize=256)
def _cached_program(
    function: Callable[..., Any], forms: tuple[Form, ...], tracer: type[Trace], dtype: np.dtype, gpu: int
) -> Program | None:
    if isinstance(function, MethodType) and not _is_fixed(function.__self__):
        return None
    try:
        return build_program(function, forms, tracer, dtype, gpu)
    except Untraceable:
        return None
    except MemoryError:
        raise
    except Exception as error:
        warn_of_fallback(function.__qualname__, error)
        return None


def _is_fixed(thing: Any) -> bool:
    """Whether no later call can see other settings than those that were traced."""
    if dataclasses.is_dataclass(type(thing)):
        settings = tuple(getattr(thing, field.name) for field in dataclasses.fields(thing))
        return thing.__dataclass_params__.frozen and _is_fixed(settings)
    if isinstance(thing, tuple):
        return all(map(_is_fixed, thing))
    return thing is None or isinstance(thing, int | float | str)


def build_program(
    function: Callable[..., Any], forms: tuple[Form, ...], tracer: type[Trace], dtype: np.dtype, gpu: int
) -> Program:
    writer = _Writer(tracer(), dtype)
    operands = [writer.operand(form) for form in forms]
    sizes = [math.prod(operand.shape) for operand in operands if operand is not None]
    if not sizes or 0 in sizes or (tracer is BlockTrace and sum(sizes) > _BLOCK_ENTRIES):
        raise Untraceable("the operands are empty or too large")
    try:
        returned = function(writer.trace, *operands)
    except Exception as error:
        # If the function is at fault, the plain path will say so with real arrays.
        raise Untraceable(str(error)) from error
    if type(returned) is tuple:
        results: Any = tuple(writer.result(value, operands) for value in returned)
    else:
        results = writer.result(returned, operands)
    if tracer is BlockTrace:
        source, blocks = writer.block_kernel(), 1
        threads = _WIDE_THREADS if sum(sizes) >= _WIDE_ENTRIES else THREADS
    else:
        if set(sizes) - {1, max(sizes)}:
            raise Untraceable("the operands differ in size")
        source, blocks, threads = (
            writer.grid_kernel(max(sizes)),
            blocks_for(max(sizes), THREADS, gpu),
            THREADS,
        )
    kernel = compile_module(source, dtype).get_function("fused")
    constants = tuple(writer.trace.constants.values())
    return Program(kernel, blocks, threads, constants, tuple(writer.allocations), results)


class _Writer:
    """Collects the parameters, loads and stores that go around a trace's lines."""

    def __init__(self, trace: Trace, dtype: np.dtype):
        self.trace, self._in_memory = trace, isinstance(trace, BlockTrace)
        self._dtypes = {BOOL: np.dtype(bool), LONG: np.dtype(np.int64), REAL: dtype}
        self.allocations: list[tuple[tuple[int, ...], np.dtype]] = []
        self._inputs: list[str] = []
        self._outputs: list[str] = []
        self._loads: list[str] = []
        self._stores: list[str] = []
        self._positions: dict[str, int] = {}

    def operand(self, form: Form) -> Value | None:
        if form is type(None):
            return None
        name = f"a{len(self._inputs)}"
        if form in (int, float, np.float64):
            self._inputs.append(f"{'Long' if form is int else 'double'} {name}")
            return Value(self.trace, name, LONG if form is int else REAL)
        kinds = [kind for kind, dtype in self._dtypes.items() if type(form) is tuple and form[0] == dtype]
        if not kinds or (self._in_memory and form[1] and kinds != [REAL]):
            raise Untraceable(f"an operand is {form}")
        kind, shape = kinds[0], form[1]
        if self._in_memory and shape:
            self._inputs.append(f"{kind}* {name}")
        else:
            self._inputs.append(f"const {kind}* {name}_in")
            self._loads.append(f"const {kind} {name} = {name}_in[{'i' if math.prod(shape) > 1 else 0}];")
        return Value(self.trace, name, kind, shape)

    def result(self, value: Any, operands: list[Value | None]) -> int:
        """Arrange for `value` to be returned, and give its position for `Program.results`."""
        if not isinstance(value, Value):
            raise Untraceable(f"it returns a {type(value).__name__}")
        for position, operand in enumerate(operands):
            if operand is value:
                return position
        name = value.name
        if name not in self._positions:
            self._positions[name] = len(operands) + len(self.allocations)
            if self._in_memory and value.shape:
                self._allocate(name, value.kind, value.shape)
            else:
                self._allocate(f"{name}_out", value.kind, value.shape)
                guard = "" if math.prod(value.shape) > 1 else "if (i == 0) "
                self._stores.append(f"{guard}{name}_out[i] = {name};")
        return self._positions[name]

    def grid_kernel(self, size: int) -> str:
        loop = f"GRID_LOOP(i, {self.trace.lift(size).name}) {{"
        return self._kernel(THREADS, [loop, *self._loads, *self.trace.lines, *self._stores, "}"])

    def block_kernel(self) -> str:
        pointers, used = [], 0
        assert isinstance(self.trace, BlockTrace)
        for vector in self.trace.temporaries:
            if vector.name not in self._positions:
                pointers.append(f"Real* {vector.name} = scratch + {self.trace.lift(used).name};")
                used += vector.shape[0]
        if used:
            self._allocate("scratch", REAL, (used,))
        stores = ["const Long i = threadIdx.x;", *self._stores] if self._stores else []
        return self._kernel(_WIDE_THREADS, [*pointers, *self._loads, *self.trace.lines, *stores])

    def _allocate(self, name: str, kind: str, shape: tuple[int, ...]) -> None:
        self._outputs.append(f"{kind}* {name}")
        self.allocations.append((shape, self._dtypes[kind]))

    def _kernel(self, threads: int, lines: list[str]) -> str:
        constants = [
            f"{'double' if isinstance(number, float) else 'Long'} {name}"
            for name, number in self.trace.constants.items()
        ]
        parameters = ", ".join([*self._inputs, *constants, *self._outputs])
        header = f'extern "C" __global__ void __launch_bounds__({threads}) fused({parameters}) {{'
        return "\n    ".join([header, *lines]) + "\n}\n"

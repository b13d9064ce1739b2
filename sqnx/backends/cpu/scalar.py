"""The namespace in which the loss formulas are compiled for the CPU.

A call to the C library's exp or log stops a loop from vectorizing, so both are written out here,
to within a few units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sqnx.backends.cpu.compiler import helper

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(21, 1, -2))

inlined = helper(forceinline=True)


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(typing: Any, value: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def _from_bits(typing: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@inlined
def where(condition: bool, yes: float, no: float) -> float:
    return yes if condition else no


@inlined
def abs(value: float) -> float:
    return math.fabs(value)


@inlined
def maximum(value: float, floor: float) -> float:
    return floor if value < floor else value


@inlined
def exp(value: float) -> float:
    """For value ≤ 0, which is all that a stable loss needs. Results under 1e-307 become 0."""
    shifted = value * (1 / math.log(2)) + _ROUNDER
    exponent = shifted - _ROUNDER
    rest = (value - exponent * _LN2_HIGH) - exponent * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return 0.0 if value < -707.0 else series * _from_bits((_bits(shifted) + 1023) << 52)


@inlined
def log1p(value: float) -> float:
    """For value > −1."""
    total = 1.0 + value
    exponent = (_bits(total) - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(_bits(total) - (exponent << 52))
    # Near 0 the value itself has digits that 1 + value has lost.
    ratio = (value if exponent == 0 else mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * square + coefficient
    logarithm = exponent * _LN2_HIGH + (ratio * (2.0 + square * series) + exponent * _LN2_LOW)
    return logarithm if total < math.inf else total

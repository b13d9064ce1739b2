"""The array vocabulary that every part shares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any
# A batch: row indices, a range of never-seen sample numbers (streaming), or None for every row.
Rows: TypeAlias = Any


@dataclass(frozen=True)
class Space:
    """Where a run's vectors live: an Array API namespace, a float dtype and a device.

    The methods are the few operations that the standard lacks or that a backend does faster.
    These plain versions are the default and the test oracle.
    """

    xp: Namespace
    dtype: Any
    device: Any

    @property
    def eps(self) -> float:
        return float(self.xp.finfo(self.dtype).eps)

    @property
    def negligible(self) -> float:
        """The size under which a number's reciprocal is no longer safe to compute with."""
        return float(self.xp.finfo(self.dtype).smallest_normal) / self.eps

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def floats(self, values: Any) -> Array:
        """Upload host numbers in this space's dtype."""
        return self.xp.asarray(np.array(values), dtype=self.dtype, device=self.device)

    def integers(self, values: Any) -> Array:
        return self.xp.asarray(np.array(values, dtype=np.int64), device=self.device)

    def to_host(self, array: Array) -> np.ndarray:
        return np.array(np.from_dlpack(array, device="cpu"))

    def synchronize(self) -> None:
        """Wait for queued device work, so that a clock can be read."""

    def apply(self, formula: Callable[..., Any], *operands: Any) -> Any:
        """Evaluate the element-wise `formula(xp, *operands)`, which a backend may fuse into one launch."""
        return formula(self.xp, *operands)

    def take(self, array: Array, rows: Array) -> Array:
        """Gather rows whose indices are known to be in range."""
        return self.xp.take(array, rows, axis=0)

    def put(self, array: Array, index: Array, value: Any, axis: int = 0) -> Array:
        """Set the slice of `array` at the 0-d device `index`. Use the result: `array` may be overwritten."""
        xp = self.xp
        chosen = xp.arange(array.shape[axis], device=self.device) == index
        if array.ndim == 2 and axis == 0:
            return xp.where(chosen[:, None], value, array)
        return xp.where(chosen, value[:, None] if axis == 1 else value, array)

"""How much data is too much. Each limit is checked before the memory is asked for."""

import os
import sys
from pathlib import Path

#: Distinct values of one text column.
MAX_CATEGORIES = 100_000
MAX_CLASSES = 10_000
#: Columns of a table; wider data belong in a LIBSVM or NumPy file.
MAX_COLUMNS = 100_000


def memory_bytes() -> int:
    """Return the most memory that this process could have: the machine's, or a cap set on it."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    caps.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (cap := container.read_text().strip()).isdigit():
        caps.append(int(cap))
    return min(cap for cap in caps if cap > 0)


def require_memory(n_bytes: int, what: str) -> None:
    if n_bytes > (available := memory_bytes()):
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and there are {available / 1e9:,.1f} GB of memory; "
            "use fewer rows or columns"
        )

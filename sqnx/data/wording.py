"""Small pieces of the messages about data."""

from collections.abc import Sequence
from typing import Any


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(items: Sequence[Any], most: int = 6) -> str:
    """List the first few items."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + rest


def quoted(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:39] + "…")

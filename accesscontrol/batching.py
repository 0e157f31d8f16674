"""Splits many keys or rows into batches that fit in one SQL statement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

BATCH = 10_000


def chunks(items: Sequence[Any], size: int = BATCH) -> Iterator[Sequence[Any]]:
    """Yield consecutive slices of at most `size` items."""
    for start in range(0, len(items), size):
        yield items[start : start + size]

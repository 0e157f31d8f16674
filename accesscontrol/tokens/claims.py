"""Matches a token's claims against a realm's mappings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any


def values_at(claims: object, path: str) -> Iterator[Any]:
    """Yield each value that a dotted path can mean. Names may contain dots themselves, as Auth0's claims do."""
    if isinstance(claims, Mapping):
        if path in claims:
            yield claims[path]
        for position, character in enumerate(path):
            if character == "." and path[:position] in claims:
                yield from values_at(claims[path[:position]], path[position + 1 :])


def matches(claims: Mapping[str, Any], path: str, wanted: object) -> bool:
    """Whether the claim at `path` is `wanted`, or a list that contains it. 30 is not "30", and 1 is not true."""
    return any(
        item == wanted and isinstance(item, bool) == isinstance(wanted, bool)
        for value in values_at(claims, path)
        for item in (value, *(value if isinstance(value, list) else ()))
    )

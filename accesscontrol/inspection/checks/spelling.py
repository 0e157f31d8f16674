"""Tells which name a misspelt one was meant to be."""

from __future__ import annotations

import re
from collections.abc import Iterable
from difflib import get_close_matches


def squashed(name: object) -> str:
    """Without case or separators, so that `protectedFields` equals `protected_fields`."""
    return re.sub(r"[\W_]", "", str(name).lower())


def words_in(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def nearest(name: object, choices: Iterable[str]) -> str | None:
    """The choice that is a slip of the keys away from `name`, if there is one."""
    known, given = {squashed(choice): choice for choice in sorted(choices)}, squashed(name)
    # In a short name, two swapped letters are too large a share for difflib.
    swapped = [given[:at] + given[at + 1] + given[at] + given[at + 2 :] for at in range(len(given) - 1)]
    found = [each for each in (given, *swapped) if each in known] or get_close_matches(given, known, n=1, cutoff=0.8)
    return known[found[0]] if found else None

"""Guesses which name a misspelt one was meant to be."""

from __future__ import annotations

import re
from collections.abc import Iterable
from difflib import get_close_matches


def squashed(name: object) -> str:
    """The name in lower case and without separators, so that `protectedFields` equals `protected_fields`."""
    return re.sub(r"[\W_]", "", str(name).lower())


def words_in(name: str) -> list[str]:
    """The words of a snake_case or CamelCase name, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def nearest(name: object, choices: Iterable[str]) -> str | None:
    """The choice that `name` equals or is a likely typo of, ignoring case and separators, or None."""
    by_squashed, given = {squashed(choice): choice for choice in sorted(choices)}, squashed(name)
    # In a short name, two swapped letters are too large a share for difflib.
    swapped = [given[:at] + given[at + 1] + given[at] + given[at + 2 :] for at in range(len(given) - 1)]
    found = [each for each in (given, *swapped) if each in by_squashed] or get_close_matches(
        given, by_squashed, n=1, cutoff=0.8
    )
    return by_squashed[found[0]] if found else None

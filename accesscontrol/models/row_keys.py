"""How a record stores the primary key of its target row: in whichever of three typed columns fits it."""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.core.exceptions import ValidationError
from django.db import models

from accesscontrol.policy.lookups.paths import Field, base_field

KEY_COLUMNS = ("key_int", "key_uuid", "key_text")
#: Matches the records or events whose target is one row.
KEYED = models.Q(*((f"{name}__isnull", False) for name in KEY_COLUMNS), _connector=models.Q.OR)
MAX_KEY_LENGTH = 255
_STORED_TYPES: dict[str, tuple[type, ...]] = {"key_int": (int,), "key_uuid": (UUID, str), "key_text": (str,)}


def key_column(key: Field) -> str:
    """The name of the column that stores values of this primary key field."""
    kind = base_field(key)
    if isinstance(kind, models.IntegerField):
        return "key_int"
    return "key_uuid" if isinstance(kind, models.UUIDField) else "key_text"


def is_native(key: Field) -> bool:
    """Whether SQL can compare the key directly with its column. Other keys (dates, addresses) are stored as text."""
    return isinstance(base_field(key), models.IntegerField | models.UUIDField | models.CharField | models.TextField)


def to_stored(key: Field, value: Any) -> Any:
    """Convert a row's primary key to the value that a record's key column holds."""
    value = base_field(key).get_prep_value(value)
    return value if is_native(key) else canonical_text(value)


def canonical_text(value: object) -> str:
    """The value as canonical text, so that equal values such as `1.50` and `1.5` give the same string."""
    if isinstance(value, Decimal):
        text = f"{value:f}"
        return text.rstrip("0").rstrip(".") if "." in text else text
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC)
    return value.hex() if isinstance(value, bytes | memoryview) else str(value)


def from_stored(key: Field, value: Any) -> Any:
    """The inverse of `to_stored`, as `get_prep_value` would give it. Takes what a raw cursor returns, too."""
    kind = base_field(key)
    if isinstance(kind, models.UUIDField):
        return value if isinstance(value, UUID) else UUID(value)
    if is_native(key):
        return value
    if isinstance(kind, models.BinaryField):
        return bytes.fromhex(value)
    return kind.get_prep_value(kind.to_python(value))


def all_from_stored(key: Field, values: Iterable[Any]) -> list[Any]:
    """`from_stored` for each value, but for those from before a migration of the key's type, which name no row."""
    kinds, found = _STORED_TYPES[key_column(key)], []
    for value in values:
        try:
            if isinstance(value, kinds):
                found.append(from_stored(key, value))
        except (ValueError, ValidationError):
            continue
    return found


def from_text(key: Field, text: str) -> Any:
    """The key, as `get_prep_value` would give it, that `canonical_text` or a cast in SQL has made this text of."""
    return int(text) if key_column(key) == "key_int" else from_stored(key, text)


def all_from_text(key: Field, texts: Iterable[str]) -> list[Any]:
    """`from_text` for each text that can be such a key."""
    found = []
    for text in texts:
        with suppress(ValueError, ValidationError):
            value = from_text(key, text)
            # A database would answer these with an error.
            if "\0" not in text and not (isinstance(value, int) and abs(value) >= 2**63):
                found.append(value)
    return found

"""Validates the conditions of grants and restrictions, and converts them to JSON and back to `Q` objects.

The stored form is a list of objects, and a row matches if it meets any one of them. Each maps lookups to values. A
value is a JSON scalar, `{"$me": [step, ...]}`, `{"$now": seconds to add}`, or a list of those.
"""

from __future__ import annotations

import datetime
import json
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.exceptions import FieldError, ValidationError
from django.db import models
from django.db.models import Q
from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol.exceptions import ConfigurationError, InvalidInput, unknown
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import GivenReference, Reference, steps_of
from accesscontrol.policy.lookups.now import MAX_OFFSET, Now, now_for
from accesscontrol.policy.lookups.paths import Field, Path, base_field, get_field, lookup_path
from accesscontrol.policy.lookups.values import TEXT_LOOKUPS, coerce, split_suffix

MAX_LOOKUPS = 20
MAX_VALUES = 1000
MAX_TEXT = 1000
MAX_STEPS = 10
ME, NOW = "$me", "$now"

# Regular expressions are left out: databases disagree on them, and a bad one fails or stalls every list.
LOOKUPS = frozenset({"exact", "in", "isnull", "gt", "gte", "lt", "lte", "range"}) | TEXT_LOOKUPS

Stored = list[dict[str, Any]]


class _Value(NamedTuple):
    """A lookup's value in two forms: for the JSON column, and for the query."""

    stored: Any
    typed: Any


def encode(policy: BoundPolicy, where: object) -> Stored:
    """Validate a condition, as written or as stored, and return its canonical JSON form. Raises `InvalidInput`."""
    found = {json.dumps(lookups, sort_keys=True): lookups for lookups, _q in _parse(policy, where)}
    return [dict(sorted(found[text].items())) for text in sorted(found)]


def decode(policy: BoundPolicy, stored: object) -> Q:
    """The condition as a `Q`, whose values may be `me` paths. Raises `InvalidInput` if it no longer fits the model."""
    return Q(*(condition for _lookups, condition in _parse(policy, stored)), _connector=Q.OR)


def _parse(policy: BoundPolicy, where: object) -> list[tuple[dict[str, Any], Q]]:
    """Validate a condition, and return each of its alternatives both as JSON and as a `Q`."""
    alternatives: list[Any] = list(where) if isinstance(where, list | tuple) else [where]
    if not alternatives or not all(isinstance(lookups, Mapping) and lookups for lookups in alternatives):
        raise InvalidInput(_("A condition is a non-empty dict of lookups, or a list of such dicts."), "where")
    if sum(map(len, alternatives)) > MAX_LOOKUPS:
        raise InvalidInput(_("A condition may have at most 20 lookups."), "where")
    if sum(_count(value) for lookups in alternatives for value in lookups.values()) > MAX_VALUES:
        raise InvalidInput(_("A condition may have at most 1,000 values."), "where")
    parsed = []
    for lookups in alternatives:
        values = {lookup: _parse_lookup(policy, lookup, value) for lookup, value in lookups.items()}
        condition = Q(*((lookup, value.typed) for lookup, value in values.items()))
        parsed.append(({lookup: value.stored for lookup, value in values.items()}, condition))
    return parsed


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | set | frozenset | range)


def _count(value: Any) -> int:
    if isinstance(value, range):
        # len() overflows on a long one.
        value = value[: MAX_VALUES + 1]
    return len(value) if _is_list(value) else 1


def _parse_lookup(policy: BoundPolicy, lookup: object, value: Any) -> _Value:
    """Validate one lookup and its value. Raises `InvalidInput`."""
    if not isinstance(lookup, str) or len(lookup) > 200 or not lookup.isprintable():
        raise InvalidInput(_("A lookup is printable text of at most 200 characters."), "where")
    try:
        path = lookup_path(policy.model, lookup)
        _check_path_allowed(policy, lookup, path)
        _check_indexes(path)
        compared, name = split_suffix(path)
        if name not in LOOKUPS:
            raise ValueError(unknown("lookup", name, LOOKUPS))
        if path.opaque and path.named[-1].is_relation and name in TEXT_LOOKUPS | {"range"}:
            # Such a path is left to the ORM, which has fewer lookups for a relation than for its key.
            raise ValueError(unknown("lookup", name, LOOKUPS - TEXT_LOOKUPS - {"range"}))
        if name == "isnull" and not isinstance(value, bool):
            raise ValueError(_("isnull takes true or false."))
        if name == "isnull" or (name == "exact" and value is None):
            return _Value(value, value)
        if name not in ("in", "range"):
            return _parse_value(path, compared, name, value)
        if name == "in" and (isinstance(value, Reference) or (isinstance(value, Mapping) and NOW not in value)):
            return _parse_value(path, compared, name, value)
        if not _is_list(value) or (name == "range" and len(value) != 2):
            raise ValueError(_("in takes a list, and range a list of two values."))
        items = [_parse_value(path, compared, name, item) for item in value]
    except ValidationError as error:
        raise InvalidInput(f"{lookup}: {' '.join(error.messages)}", "where") from error
    except (ConfigurationError, FieldError, ValueError, TypeError, ArithmeticError) as error:
        raise InvalidInput(f"{lookup}: {error}", "where") from error
    if name == "in":
        items.sort(key=lambda item: json.dumps(item.stored))
    return _Value([item.stored for item in items], [item.typed for item in items])


def _check_path_allowed(policy: BoundPolicy, lookup: str, path: Path) -> None:
    """Raise unless the path is a field of the model itself or is allowed by `condition_paths`.

    A user's password is allowed only if `condition_paths` names that very field.
    """
    named = list(path.named)
    if len(named) > 1 and getattr(named[-1], "primary_key", False):
        named.pop()
    names = [field.name for field in named]
    own = len(named) == 1 and isinstance(named[0], models.Field)
    declared = policy.declared.condition_paths
    if "__".join(names) in declared:
        return
    if not own and "__".join(names[:-1]) not in declared:
        raise ValueError(_("This path is not in the condition_paths of %(model)s.") % {"model": policy.label})
    if _is_password(named[-1]):
        raise ValueError(_("A condition cannot read a password."))


def _check_indexes(path: Path) -> None:
    """Django reads a JSON key as an array index whenever int() takes it, and databases fail on some indexes."""
    for key in path.suffix:
        try:
            index = int(key)
        except ValueError:
            continue
        if not 0 <= index < 2**31:
            raise ValueError(_("%(value).100s is out of range.") % {"value": key})


def _is_password(field: Field | models.ForeignObjectRel) -> bool:
    return bool(field.name == "password" and issubclass(get_user_model(), field.model))


def _parse_value(path: Path, compared: Field, name: str, value: Any) -> _Value:
    if isinstance(value, Mapping) and list(value) == [ME]:
        steps = value[ME]
        if not isinstance(steps, list) or not all(isinstance(step, str) for step in steps):
            raise ValueError(_('"$me" takes a list of names.'))
        value = Reference(tuple(steps))
    if isinstance(value, Mapping) and list(value) == [NOW]:
        if type(value[NOW]) is not int or abs(value[NOW]) > MAX_OFFSET.total_seconds():
            raise ValueError(_('"$now" takes a whole number of seconds to add, of at most 1,000 years.'))
        value = Now(datetime.timedelta(seconds=value[NOW]))
    if isinstance(value, Now):
        if value.offset.microseconds or name in TEXT_LOOKUPS:
            raise ValueError(_("now can be moved by whole seconds, and cannot be compared as text."))
        return _Value({NOW: int(value.offset.total_seconds())}, now_for(value, compared))
    if isinstance(value, GivenReference):
        raise ValueError(_("A stored condition cannot read given."))
    if isinstance(value, Reference):
        _check_reference(value)
        return _Value({ME: list(steps_of(value))}, value)
    if isinstance(value, str) and len(value) > MAX_TEXT:
        raise ValueError(_("A text value may have at most 1,000 characters."))
    typed = coerce(path, compared, name, value)
    if isinstance(typed, datetime.datetime) and settings.USE_TZ and timezone.is_naive(typed):
        raise ValueError(_("A time needs a time zone."))
    if isinstance(typed, datetime.date | datetime.time):
        return _Value(typed.isoformat(), typed)
    if isinstance(typed, Decimal | UUID | datetime.timedelta):
        return _Value(str(typed), typed)
    if isinstance(typed, str | int) or (isinstance(typed, float) and math.isfinite(typed)):
        return _Value(typed, typed)
    raise ValueError(_("Values of a %(type)s cannot be stored.") % {"type": type(base_field(compared)).__name__})


def _check_reference(reference: Reference) -> None:
    """Raise unless a `me` path follows only the user's fields or claims: stored data must not pick what code runs."""
    steps = steps_of(reference)
    if len(steps) > MAX_STEPS or any(len(step) > 200 or not step.isprintable() for step in steps):
        raise ValueError(_("A path from me has at most 10 printable names."))
    if steps[:1] == ("claims",):
        return
    model: Any = get_user_model()
    for step in steps:
        if model is None:
            raise ValueError(_("%(path)r goes past the end of a relation.") % {"path": reference})
        accessors = {relation.get_accessor_name(): relation for relation in model._meta.related_objects}
        field = accessors.get(step) or get_field(model, step)
        if _is_password(field):
            raise ValueError(_("A condition cannot read a password."))
        model = field.related_model if field.many_to_one or field.one_to_one else None

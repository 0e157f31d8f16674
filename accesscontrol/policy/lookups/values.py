"""Converts a value from outside the code (a stored condition, a claim) to the type of the column it is tested on."""

from __future__ import annotations

import datetime
import ipaddress
import math
from decimal import Decimal
from typing import Any
from uuid import UUID

from django.db import models
from django.utils.translation import gettext as _

from accesscontrol import internals
from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy.lookups.paths import Field, Path, base_field

TEXT_LOOKUPS = frozenset({"iexact", "contains", "icontains", "startswith", "istartswith", "endswith", "iendswith"})
_SCALARS = (str, int, float, Decimal, UUID, datetime.date, datetime.time, datetime.timedelta)
# PostgreSQL reads no larger offset from UTC.
_OFFSET_LIMIT = datetime.timedelta(hours=16)


def split_suffix(path: Path) -> tuple[Field, str]:
    """The output field of the path's transforms, and the name of its final lookup. Raises for an unknown one."""
    expression: Any = internals.RawSQLColumn("", path.column, base_field(path.column))
    for position, name in enumerate(path.suffix, 1):
        if position == len(path.suffix) and expression.get_lookup(name):
            return expression.output_field, name
        transform = expression.get_transform(name)
        if transform is None:
            raise ConfigurationError(unknown("lookup", name, expression.output_field.get_lookups(), path.column.name))
        expression = transform(expression)
    return expression.output_field, "exact"


def named_key(path: Path) -> tuple[type[models.Model], Field] | None:
    """If the path ends in a relation or a primary key: the model that it identifies rows of, and the key field."""
    last = path.named[-1]
    if not last.is_relation:
        return (last.model, last) if last.primary_key else None
    model = last.related_model._meta.concrete_model
    link = path.column if last.many_to_many and not path.opaque else last
    return model, link.target_field if isinstance(link, models.ForeignKey) else model._meta.pk


def key_of(path: Path, row: models.Model) -> Any:
    """The key of `row` that the path's column would hold. Raises `ValueError` for a row of another model."""
    named = named_key(path)
    if named is None or not isinstance(row, named[0]):
        raise ValueError(_("A %(model)s cannot be compared with this field.") % {"model": row._meta.label})
    return getattr(row, named[1].attname)


def coerce(path: Path, compared: Field, lookup: str, value: Any) -> Any:
    """`value` in the column's own type. Raises ValueError or ValidationError rather than round or guess."""
    if isinstance(value, models.Model):
        value = key_of(path, value)
    if not isinstance(value, _SCALARS):
        raise ValueError(_("Expected a single value, not %(type)s.") % {"type": type(value).__name__})
    if isinstance(value, str) and ("\0" in value or any("\ud800" <= char <= "\udfff" for char in value)):
        raise ValueError(_("Text cannot contain NUL or unpaired surrogates."))
    if isinstance(compared, models.JSONField):
        if lookup == "contains":
            raise ValueError(_("Not every database has contains for JSON."))
        if compared.encoder is None and not isinstance(value, str | int | float):
            raise ValueError(_("%(value).100r does not fit this field.") % {"value": value})
        typed = str(value) if lookup in TEXT_LOOKUPS else value
    elif isinstance(value, bool) and not isinstance(compared, models.BooleanField):
        raise ValueError(_("True and false can only be compared with a boolean field."))
    elif lookup in TEXT_LOOKUPS:
        if len(path.suffix) > 1 and isinstance(compared, models.IntegerField):
            # On PostgreSQL, Django's cast to text would bind to a part of the transform's SQL.
            raise ValueError(_("A computed number cannot be compared as text."))
        typed = str(value)
    else:
        typed = compared.to_python(value)
        if isinstance(compared, models.GenericIPAddressField):
            # The field checks only IPv6 here, and PostgreSQL's driver raises for the rest.
            ipaddress.ip_address(typed)
    was_rounded = isinstance(value, float | Decimal) and isinstance(typed, int) and typed != value
    if typed is None or was_rounded:
        raise ValueError(_("%(value).100r does not fit this field.") % {"value": value})
    if not _in_range(path, typed):
        raise ValueError(_("%(value).100s is out of range.") % {"value": str(value)})
    return typed


def _in_range(path: Path, value: object) -> bool:
    """Whether every supported database can take the value in a comparison."""
    if isinstance(value, int) and {"year", "iso_year"} & set(path.suffix):
        return datetime.MINYEAR < value < datetime.MAXYEAR
    if isinstance(value, datetime.datetime):
        offset = abs(value.utcoffset() or datetime.timedelta())
        return datetime.MINYEAR < value.year < datetime.MAXYEAR and offset < _OFFSET_LIMIT
    if isinstance(value, datetime.time):
        return value.tzinfo is None
    if isinstance(value, datetime.timedelta):
        return abs(value.days) < 10**8
    if isinstance(value, Decimal):
        return value.is_finite() and abs(value.adjusted()) < 60
    if isinstance(value, float):
        return math.isfinite(value)
    return not isinstance(value, int) or -(2**63) <= value < 2**63

"""Identifies the comparisons that Python can make itself, because the database is sure to agree."""

from __future__ import annotations

import datetime
import operator
from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.db import connections, models, router
from django.utils.timezone import is_aware

from accesscontrol.engine.plan.nodes import Match
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import Field, base_field

_ORDERINGS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def _stored_plainly(kind: type[Field]) -> bool:
    return all(getattr(kind, name).__module__.startswith("django.db.") for name in ("db_type", "get_db_prep_value"))


def compares_like_python(column: Field) -> bool:
    """Whether values that differ in Python also differ to the database."""
    kind = base_field(column)
    if isinstance(kind, models.CharField | models.TextField):
        # MySQL's collations ignore case, accents or trailing spaces, and so may a chosen one.
        if kind.db_collation or connections[router.db_for_write(column.model)].vendor == "mysql":
            return False
        return _stored_plainly(type(kind)) or type(kind).__module__.startswith("accesscontrol.")
    exact = models.IntegerField | models.BooleanField | models.UUIDField | models.DateField
    return isinstance(kind, exact) and _stored_plainly(type(kind))


def ordering(node: Match) -> Callable[[Any], bool | None] | None:
    """A Python test of a column's value for `gt`, `gte`, `lt` or `lte` on integers and dates.

    Returns None for any other lookup. The test itself gives None when it is unsure.
    """
    kind = base_field(node.path.column)
    read_bound = node.value.value if isinstance(node.value, Now) else lambda: node.value
    bound: Any = read_bound()
    compare = _ORDERINGS.get(node.path.suffix[0]) if len(node.path.suffix) == 1 else None
    if compare is None or node.path.hops or not type(kind).__module__.startswith("django.db."):
        return None
    if isinstance(kind, models.DateTimeField):
        expected: type = datetime.datetime
    elif isinstance(kind, models.DateField | models.IntegerField):
        expected = datetime.date if isinstance(kind, models.DateField) else int
    else:
        return None

    if isinstance(kind, models.IntegerField) and type(bound) is int:
        # Django replaces a comparison with a bound beyond the column's range by a constant, NULLs included.
        ops = connections[router.db_for_write(node.path.column.model)].ops
        low, high = ops.integer_field_range(kind.get_internal_type())
        if not low <= bound <= high:
            return None

    def fits(value: Any) -> bool:
        exact = type(value) is expected
        return exact and (expected is not datetime.datetime or is_aware(value) == settings.USE_TZ)

    def test(value: Any) -> bool | None:
        if value is None:
            return False
        return bool(compare(value, read_bound())) if fits(value) else None

    return test if fits(bound) else None

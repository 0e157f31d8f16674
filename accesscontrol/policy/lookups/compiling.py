"""Compiles one Django lookup to SQL outside a queryset, for a column whose SQL the caller supplies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from accesscontrol import internals
from accesscontrol.policy.lookups.paths import Path, lookup_path


def compile_lookup(
    model: type[models.Model],
    path: Path,
    value: Any,
    column_for: Callable[[Path], Any],
    connection: BaseDatabaseWrapper,
) -> tuple[str, Sequence[Any]]:
    """Django's SQL and parameters for comparing `path` with `value`.

    `column_for` gives the expression for the column at the end of a path, before any transforms.
    """

    def transformed(name: str) -> Any:
        named = lookup_path(model, name)
        expression = column_for(named)
        for transform in () if named.suffix == ("exact",) else named.suffix:
            expression = expression.get_transform(transform)(expression)
        return expression

    lookup = internals.build_lookup(column_for(path), path.suffix, internals.resolve_value(value, transformed))
    return internals.compile_expression(lookup, connection)

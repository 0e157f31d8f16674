"""What a guard does when an async view calls one of its sync methods, such as `get_queryset`, in the event loop.

No query can be made there, so the guard's work is put off until the result is used.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any

from django.db.models import Expression, Manager, QuerySet, Subquery

from accesscontrol import internals
from accesscontrol.enforcement.wrapping import first_time, wrap


def in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class _KeptKeys(Expression):
    """The keys of the rows that `keep` leaves. It is called when the statement is compiled."""

    def __init__(self, rows: QuerySet[Any], keep: Callable[[Any], Any]) -> None:
        super().__init__(rows.model._meta.pk)
        self.rows, self.keep = rows, keep

    def get_group_by_cols(self) -> list[Any]:
        return []

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        keys = Subquery(internals.matching_keys(self.keep(self.rows)))
        return compiler.compile(keys.resolve_expression(compiler.query))


def filtered_when_run(rows: Any, keep: Callable[[Any], Any]) -> Any:
    """Like `keep(rows)`, but with no query now. What cannot be filtered is left to the paginator and the serializer."""
    if not isinstance(rows, Manager | QuerySet) or not internals.can_be_filtered(rows.all()):
        return rows
    return rows.filter(pk__in=_KeptKeys(rows.all(), keep))


def before_validation(serializer: Any, prepare: Callable[[], None]) -> None:
    """Call `prepare` when the serializer is first validated, which an async view does in a thread."""

    def is_valid(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if first_time(serializer, "validation"):
            prepare()
        return original(*args, **kwargs)

    wrap(serializer, "is_valid", is_valid)

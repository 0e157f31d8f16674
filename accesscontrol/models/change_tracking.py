"""Base classes that report writes to our models to the audit trail.

Signals are not enough: Django sends none for bulk writes, and sends `post_save` after the commit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from django.db import models, router
from django.db.models import Q

from accesscontrol.models.migrating.missing_columns import TolerantQuerySet

T = TypeVar("T", bound="Tracked")

#: The user that `made_by` named. The audit trail prefers them to the current principal.
author: ContextVar[Any] = ContextVar("accesscontrol.author", default=None)


@contextmanager
def made_by(user: Any) -> Iterator[None]:
    """Have the audit trail name `user` as the author of the changes in the block."""
    token = author.set(user)
    try:
        yield
    finally:
        author.reset(token)


class Tracker:
    """Holds the hook that the audit trail wraps around each write to a tracked model."""

    #: Takes a model, a database, and a function that gives filters for the rows which the block may write.
    #: `trail/saves.py` sets it, since models cannot import that package.
    around: Callable[[Any, str, Callable[[], Iterable[Q]]], AbstractContextManager[None]] = lambda *args: nullcontext()


class TrackedQuerySet(TolerantQuerySet[T]):
    """Reports `bulk_create()` and `update()` to the audit trail."""

    def bulk_create(self, objs: Iterable[T], *args: Any, **kwargs: Any) -> list[T]:
        rows = list(objs)

        def filters() -> Iterator[Q]:
            for start in range(0, len(rows), 450):
                batch = rows[start : start + 450]
                yield self.model.clashing(batch) | Q(pk__in=[row.pk for row in batch if row.pk is not None])

        with Tracker.around(self.model, self._write_alias(), filters):
            return super().bulk_create(rows, *args, **kwargs)

    def update(self, **kwargs: Any) -> int:
        using = self._write_alias()
        # Once only: after the update, the same filters may match other rows.
        filters = iter([Q(pk__in=self.using(using).values("pk"))])
        with Tracker.around(self.model, using, lambda: filters):
            return super().update(**kwargs)

    update.alters_data = True  # type: ignore[attr-defined]  # Django's convention

    def _write_alias(self) -> str:
        """The database that this queryset writes to. `select_for_update()` makes `db` ask the router for that one."""
        return self.select_for_update().db


class Tracked(models.Model):
    """An abstract model whose `save()` is reported to the audit trail."""

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        using = kwargs.get("using") or router.db_for_write(type(self), instance=self)
        with Tracker.around(type(self), using, lambda: [] if self.pk is None else [Q(pk=self.pk)]):
            super().save(**kwargs)

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> Q:
        """A filter for the stored rows that `rows` could conflict with on a unique column other than the key.

        It may match more rows than that.
        """
        raise NotImplementedError

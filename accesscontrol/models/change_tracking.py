"""Lets the audit trail see writes to our models, for which Django sends no signal or sends it after the commit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from django.db import models, router
from django.db.models import Q

from accesscontrol.models.migrating.missing_columns import TolerantQuerySet

T = TypeVar("T", bound="Tracked")

#: The user who was named as making the changes, and so comes before the current principal.
author: ContextVar[Any] = ContextVar("accesscontrol.author", default=None)


@contextmanager
def made_by(user: Any) -> Iterator[None]:
    token = author.set(user)
    try:
        yield
    finally:
        author.reset(token)


class Tracker:
    #: Takes a model, a database, and a function that gives filters for the rows which the block may write.
    #: `granting` sets it, since models cannot import that package.
    around: Callable[[Any, str, Callable[[], Iterable[Q]]], AbstractContextManager[None]] = lambda *args: nullcontext()


class TrackedQuerySet(TolerantQuerySet[T]):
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
        return self.select_for_update().db


class Tracked(models.Model):
    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        using = kwargs.get("using") or router.db_for_write(type(self), instance=self)
        with Tracker.around(type(self), using, lambda: [] if self.pk is None else [Q(pk=self.pk)]):
            super().save(**kwargs)

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> Q:
        """Matches at least the stored rows that share a unique value, other than the key, with these."""
        raise NotImplementedError

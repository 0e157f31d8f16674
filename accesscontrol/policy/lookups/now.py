"""`now`: a placeholder in a lookup for the time of the decision."""

from __future__ import annotations

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any

from django.db import models
from django.db.models import Expression
from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol.policy.lookups.paths import Field

_KINDS = (models.DateTimeField, models.DateField, models.TimeField)
MAX_OFFSET = timedelta(days=365_000)


class Now(Expression):
    """The application's clock, read each time that a decision is made or a filtered queryset runs.

    Add or subtract a `timedelta` to move it. Beside a date or a time of day, it is that part of the time in the
    project's `TIME_ZONE`, so that the zone of a request cannot change a decision.
    """

    def __init__(self, offset: timedelta, kind: type[Field] = models.DateTimeField, at: datetime | None = None) -> None:
        super().__init__(kind())
        #: `at` takes the place of the clock, to ask about another time.
        self.offset, self.kind, self.at = offset, kind, at

    def __add__(self, other: Any) -> Any:
        if isinstance(other, timedelta) and abs(self.offset + other) <= MAX_OFFSET:
            return Now(self.offset + other, self.kind, self.at)
        return super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, timedelta) else super().__sub__(other)

    def __repr__(self) -> str:
        return f"now {'-' if self.offset < timedelta() else '+'} {abs(self.offset)}" if self.offset else "now"

    def value(self) -> datetime | date | time:
        moment = (self.at or timezone.now()) + self.offset
        if self.kind is models.DateTimeField:
            return moment
        local = moment if timezone.is_naive(moment) else moment.astimezone(timezone.get_default_timezone())
        return local.date() if self.kind is models.DateField else local.time()

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        return compiler.compile(models.Value(self.value(), self.output_field))


now = Now(timedelta())


def now_for(value: Now, compared: Field, at: datetime | None = None) -> Now:
    """`value` in the type of the field that it is compared with. Raises `ValueError` unless that is a time or date."""
    if (kind := next((each for each in _KINDS if isinstance(compared, each)), None)) is None:
        raise ValueError(_("now can only be compared with a date or a time."))
    return _shared(value.offset, kind, at)


# Plans compare expressions by identity.
_shared = lru_cache(maxsize=1024)(Now)

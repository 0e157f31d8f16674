"""Model fields, and an `on_delete` handler, that behave the same on every database. Migrations import them by name."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.deletion import Collector

from accesscontrol.internals import migrations
from accesscontrol.models.migrating import missing_columns

if TYPE_CHECKING:
    _CharField = models.CharField[Any, Any]
    _SlugField = models.SlugField[Any, Any]
else:
    _CharField = models.CharField
    _SlugField = models.SlugField


def cascade(
    collector: Collector, field: models.Field[Any, Any], sub_objs: models.QuerySet[models.Model], using: str
) -> None:
    """`CASCADE` for a nullable foreign key. On MySQL, Django's own first sets it to NULL, which our constraints forbid.

    It does nothing while a migration has yet to create the table.
    """
    if not migrations.is_historical(field.model) and not missing_columns.has_table(field.model, using):
        return
    required = copy.copy(field)
    required.null = False
    models.CASCADE(collector, required, sub_objs, using)


# Lets Django delete the rows without loading them.
vars(cascade)["lazy_sub_objs"] = True


class ExactTextField(_CharField):
    """A `CharField` that compares case and accents on MySQL too, where by default they are ignored."""

    def db_type(self, connection: BaseDatabaseWrapper) -> str | None:
        plain = super().db_type(connection)
        return f"{plain} CHARACTER SET utf8mb4 COLLATE utf8mb4_bin" if connection.vendor == "mysql" else plain


class OptionalTextField(ExactTextField):
    """Stores blank as NULL, so that a unique constraint ignores the rows that leave it out."""

    def get_db_prep_save(self, value: Any, connection: BaseDatabaseWrapper) -> Any:
        return super().get_db_prep_save(None if value == "" else value, connection)


class ExactSlugField(ExactTextField, _SlugField):
    """A `SlugField` that compares exactly, like `ExactTextField`."""

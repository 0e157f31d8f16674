"""Lets our models work on a database that lacks their newer columns and tables.

A project's data migration may call `grant()` before our later migrations have run. There, a missing column reads as
its default and is left out of writes. So a column that is added after 0001 needs a `db_default`, or must be nullable.
A process that has built no historical model is running no migration, and never looks at the schema.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from django.apps import apps
from django.db import connections
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.models import Model
from django.db.models.signals import class_prepared
from django.utils.translation import gettext as _

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.internals import migrations
from accesscontrol.policy.lookups.paths import Field

M = TypeVar("M", bound=Model)


class _SchemaCache:
    """What this process has found out about the schemas of its databases."""

    #: This process has built a historical model.
    migrates = False
    #: The (alias, model) pairs that were found to have every column, since the last historical model was built.
    complete: set[tuple[str, type[Model]]] = set()
    #: For one migration, by its schema editor: the columns of the other pairs.
    partial: WeakKeyDictionary[BaseDatabaseSchemaEditor, dict[tuple[str, type[Model]], frozenset[str]]] = (
        WeakKeyDictionary()
    )


def running_migration() -> migrations.RunningMigration | None:
    """The migration that the caller is running in, or None. It costs nothing in a process that never migrates."""
    return migrations.running_migration() if _SchemaCache.migrates else None


def _columns(model: Any, using: str) -> frozenset[str] | None:
    """The columns that the model's table has, or None if it has them all."""
    key = (using, model._meta.concrete_model)
    if not _SchemaCache.migrates or key in _SchemaCache.complete:
        return None
    running = running_migration()
    seen = {} if running is None else _SchemaCache.partial.setdefault(running.editor, {})
    if key not in seen:
        seen[key] = migrations.stored_columns(connections[using], model._meta.db_table)
    if seen[key] >= {field.column for field in key[1]._meta.local_concrete_fields}:
        _SchemaCache.complete.add(key)
        return None
    return seen[key]


def has_table(model: type[Model], using: str) -> bool:
    """Whether the database has the model's table. Assumed true in a process that never migrates."""
    return _columns(model, using) != frozenset()


def has_column(field: Field, using: str) -> bool:
    """Whether the database has the field's column. Assumed true in a process that never migrates."""
    return (columns := _columns(field.model, using)) is None or field.column in columns


def is_written(field: Field, values: Iterable[Any], using: str) -> bool:
    """Whether to include the field's column in a write.

    Raises `ConfigurationError` if the column is missing and one of the values is not the field's default.
    """
    if _uses_column(field, using):
        return True
    if any(value != field.get_default() for value in values):
        message = _(
            "The database has no column for %(field)s yet. Run migrate first; in a data migration, depend on the "
            "latest migration of accesscontrol."
        )
        raise ConfigurationError(message % {"field": field})
    return False


class TolerantQuerySet(migrations.ColumnSkippingQuerySet[M]):
    """A queryset whose writes leave out the columns that the database does not have yet."""

    def update(self, **kwargs: Any) -> int:
        using, meta = self.select_for_update().db, self.model._meta
        if not self._is_complete(using):
            kwargs = {name: new for name, new in kwargs.items() if self._keeps(meta.get_field(name), [new], using)}
        return super().update(**kwargs)

    update.alters_data = True  # type: ignore[attr-defined]  # Django's convention

    def _is_complete(self, using: str) -> bool:
        return migrations.is_historical(self.model) or _columns(self.model, using) is None

    def _keeps(self, field: Any, values: Sequence[Any], using: str) -> bool:
        return is_written(field, values, using)


def _uses_column(field: Field, using: str) -> bool:
    """Whether a statement should name the field's column.

    If the whole table is missing it should, so that the database's own error says what is missing.
    """
    return has_column(field, using) or not has_table(field.model, using)


def _on_class_prepared(sender: type[Model], **kwargs: Any) -> None:
    """When a historical model is built, forget which tables are complete: that precedes each change to the schema."""
    if not migrations.is_historical(sender):
        return
    _SchemaCache.complete.clear()
    if not _SchemaCache.migrates:
        _SchemaCache.migrates = True
        ours = apps.get_app_config("accesscontrol").get_models()
        fields = [field for model in ours for field in model._meta.concrete_fields if not field.primary_key]
        migrations.read_default_if_missing(fields, _uses_column)


def forget() -> None:
    """Look at the schema anew, after a migration has created or dropped a table."""
    _SchemaCache.complete.clear()
    _SchemaCache.partial.clear()


def connect() -> None:
    """Start noticing historical models, which show that this process runs migrations."""
    class_prepared.connect(_on_class_prepared)

"""Private API that lets our models work inside data migrations. The tests of data migrations cover it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations import Migration
from django.db.migrations.operations.base import Operation
from django.db.models import F, Field, Manager, Model, QuerySet, Value
from django.db.models.expressions import Col
from django.db.models.sql.compiler import SQLCompiler

M = TypeVar("M", bound=Model)

#: Whether a database, by alias, has a field's column.
HasColumn = Callable[[Any, str], bool]

_MIGRATING = (Migration.apply.__code__, Migration.unapply.__code__)


class RunningMigration(NamedTuple):
    """A migration that is being applied or reversed, with its schema editor and its current operation."""

    migration: Migration
    editor: BaseDatabaseSchemaEditor
    operation: Operation


def running_migration() -> RunningMigration | None:
    """The migration that the caller is running in, or None. It searches the call stack, since no signal marks one."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not _MIGRATING[0] and frame.f_code is not _MIGRATING[1]:
        frame = frame.f_back
    if frame is None:
        return None
    return RunningMigration(*(frame.f_locals[name] for name in ("self", "schema_editor", "operation")))


def is_historical(model: type) -> bool:
    """Whether the class was made by the migration framework, as those from `apps.get_model` in a migration are."""
    return model.__module__ == "__fake__"


def replace_managers(model: type[Model], manager: Manager[Any]) -> None:
    """Make this the only manager of a class that has just been made."""
    model._meta.local_managers.clear()
    model.add_to_class("objects", manager)


def stored_columns(connection: BaseDatabaseWrapper, table: str) -> frozenset[str]:
    """The names of a table's columns; none if it is missing. The statements are not logged or counted."""
    with connection.cursor() as wrapper, connection.wrap_database_errors:
        cursor, introspection = wrapper.cursor, connection.introspection
        if table.lower() not in {found.name.lower() for found in introspection.get_table_list(cursor)}:
            return frozenset()
        cursor.execute(f"SELECT * FROM {connection.ops.quote_name(table)} WHERE 1 = 0")
        return frozenset(column[0] for column in cursor.description)


class _ColumnOrDefault(Col):
    """A column expression that compiles to the field's default if the database lacks the column."""

    # A pickled query may reach a process that has never migrated.
    has_column: ClassVar[HasColumn] = lambda field, using: True

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        if type(self).has_column(self.target, connection.alias):
            return super().as_sql(compiler, connection)
        return compiler.compile(Value(self.target.get_default(), self.output_field))


def read_default_if_missing(fields: Sequence[Any], has_column: HasColumn) -> None:
    """From now on, a query reads each field's default where the database lacks its column."""
    _ColumnOrDefault.has_column = has_column
    for field in fields:
        field.get_col = _column_getter(field)


def _column_getter(field: Any) -> Callable[..., Col]:
    def get_col(alias: str, output_field: Any = None) -> Col:
        plain = type(field).get_col(field, alias, output_field)
        return _ColumnOrDefault(plain.alias, plain.target, plain.output_field)

    return get_col


class ColumnSkippingQuerySet(QuerySet[M]):
    """A base queryset whose subclass chooses the columns that `save()` and `bulk_create()` leave out."""

    def _is_complete(self, using: str) -> bool:
        """Whether every column is to be written."""
        raise NotImplementedError

    def _keeps(self, field: Field[Any, Any], values: Sequence[Any], using: str) -> bool:
        """Whether to write these values to the field's column."""
        raise NotImplementedError

    def _insert(self, objs: Any, fields: Any, returning_fields: Any = None, **options: Any) -> Any:
        using = options.get("using") or self.select_for_update().db
        insert = super()._insert  # type: ignore[misc]  # private
        if self._is_complete(using):
            return insert(objs, fields, returning_fields, **options)
        fields = [each for each in fields if self._keeps(each, [getattr(row, each.attname) for row in objs], using)]
        asked = list(returning_fields or ())
        present = [each for each in asked if self._keeps(each, [], using)]
        rows = insert(objs, fields, present or None, **options)
        # Without RETURNING, a row has its key alone.
        found = [dict(zip(present, row, strict=False)) for row in rows]
        return [[row[each] if each in row else each.get_default() for each in asked] for row in found]

    def _update(self, values: Any, *args: Any, **kwargs: Any) -> Any:
        using, key = self.select_for_update().db, self.model._meta.pk
        if not self._is_complete(using):
            kept = [(field, model, value) for field, model, value in values if self._keeps(field, [value], using)]
            # With nothing left to write, a column set to itself still tells whether the row is there.
            values = kept or [(key, None, F(key.name))]
        return super()._update(values, *args, **kwargs)  # type: ignore[misc]  # private

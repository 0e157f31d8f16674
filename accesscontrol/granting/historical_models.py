"""Lets `grant()` and the like work in data migrations: with historical models, on the database being migrated."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from django.db import router
from django.db.models import Manager, Model, QuerySet
from django.utils.translation import gettext as _

from accesscontrol import internals
from accesscontrol.exceptions import InvalidInput
from accesscontrol.internals.migrations import is_historical
from accesscontrol.models import Grant
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.records import migrated_database, primary_database


def current_model(model: type[Model]) -> type[Model] | None:
    """Return the current class of a model that may be historical, or None if a later migration deletes it.

    Raises `InvalidInput` if the code lacks the model and the migrations do not tell what became of it.
    """
    if not (isinstance(model, type) and issubclass(model, Model) and is_historical(model)):
        return model
    running = missing_columns.running_migration()
    try:
        return model_names.current_model(
            model_names.name_of(model), running.editor.connection.alias if running else primary_database()
        )
    except LookupError as error:
        message = _(
            "The code has no model %(model)s any more, and the migrations do not tell what became of its rows. "
            "Make this call in a later migration, on the model that has them now, or remove it."
        )
        raise InvalidInput(message % {"model": model._meta.label}, "on") from error


def current_row(row: Any) -> Any:
    """Convert an instance of a historical model to the current class, with the columns that they share.

    Any other value is returned as it is.
    """
    row = internals.unwrap(row)
    if not isinstance(row, Model) or (model := current_model(type(row))) in (None, type(row)):
        return row
    names = [field.attname for field in model._meta.concrete_fields if field.attname in vars(row)]
    current = model.from_db(row._state.db, names, [vars(row)[name] for name in names])
    current._state.adding = row._state.adding
    return current


def current_condition(where: Any, depth: int = 3) -> Any:
    """Apply `current_row` to the instances in a `where` argument. The deepest are in a list in a dict in a list."""
    if depth and isinstance(where, Mapping):
        return {lookup: current_condition(value, depth - 1) for lookup, value in where.items()}
    if depth and isinstance(where, list | tuple | set | frozenset):
        return [current_condition(each, depth - 1) for each in where]
    return current_row(where) if isinstance(where, Model) else where


@contextmanager
def database_for(*arguments: Any) -> Iterator[None]:
    """While another database with this package's tables is migrated, make the block use the records there.

    The usual database is kept if no argument is historical, or if the arguments were read from their usual database, as
    they are without `using()`. Raises `InvalidInput` if they were read from both.
    """
    running, usual = missing_columns.running_migration(), primary_database()
    migrated = usual if running is None else running.editor.connection.alias
    sources = [] if migrated == usual else list(_sources(arguments))
    if not any(is_historical(model) for model, _source in sources) or not router.allow_migrate_model(migrated, Grant):
        yield
        return
    # For each argument whose database is known: whether it is a copy, read from the migrated database and not its own.
    is_copy = set()
    for model, source in sources:
        home = router.db_for_write(model)
        if source is not None or home == migrated:
            is_copy.add(source == migrated != home)
    if len(is_copy) > 1:
        message = _("Some arguments were read from the database %(alias)r, and others were not. Read them from one.")
        raise InvalidInput(message % {"alias": migrated})
    token = migrated_database.set(None if False in is_copy else migrated)
    try:
        yield
    finally:
        migrated_database.reset(token)


def _sources(arguments: Iterable[Any]) -> Iterator[tuple[type[Model], str | None]]:
    """Yield the model of each argument, and the database that it was read from."""
    for each in map(internals.unwrap, arguments):
        if isinstance(each, Model):
            yield type(each), each._state.db
        elif isinstance(each, Manager | QuerySet):
            yield each.model, each.all().db
        elif isinstance(each, type) and issubclass(each, Model):
            yield each, None
        elif isinstance(each, list):
            yield from _sources(each)

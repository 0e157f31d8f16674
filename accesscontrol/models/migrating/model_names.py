"""Maps the models in the code to the names that they have in a database whose migrations have not all run.

Records name a model by content type, and a content type has the name that its model has in that database now.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.db import connections
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations import CreateModel, DeleteModel, RenameModel, SeparateDatabaseAndState
from django.db.migrations.loader import MigrationLoader
from django.db.migrations.operations.base import Operation
from django.db.models import Model

from accesscontrol.internals.migrations import RunningMigration
from accesscontrol.models.migrating import missing_columns

#: An app label, and a model's name in lower case.
Name = tuple[str, str]


class Step(NamedTuple):
    """A migration operation's effect on a model's name. `old` is None for a creation, and `new` for a deletion."""

    old: Name | None
    new: Name | None
    #: Only the migration state changes, not the database, as `SeparateDatabaseAndState` allows.
    state_only: bool = False


def steps_of(app_label: str, operations: Iterable[Operation]) -> Iterator[Step]:
    """Yield a `Step` for each operation that creates, renames or deletes a model."""
    for operation in operations:
        if isinstance(operation, RenameModel):
            yield Step((app_label, operation.old_name_lower), (app_label, operation.new_name_lower))
        elif isinstance(operation, CreateModel):
            yield Step(None, (app_label, operation.name_lower))
        elif isinstance(operation, DeleteModel):
            yield Step((app_label, operation.name_lower), None)
        elif isinstance(operation, SeparateDatabaseAndState):
            real = list(steps_of(app_label, operation.database_operations))
            for step in steps_of(app_label, operation.state_operations):
                yield step._replace(state_only=step not in real)


class History:
    """The steps of all migrations, and which of them one database has had."""

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        loader: Any = MigrationLoader(connection, ignore_no_migrations=True)
        graph, self.applied = loader.graph, loader.applied_migrations
        keys = dict.fromkeys(key for leaf in graph.leaf_nodes() for key in graph.forwards_plan(leaf))
        self.steps = {key: list(steps_of(key[0], graph.nodes[key].operations)) for key in keys}
        self._adopted = {step.new for each in self.steps.values() for step in each if step.state_only and not step.old}

    def pending(self, running: RunningMigration | None = None) -> list[Step]:
        """The steps that the database has yet to take, in order.

        They start at the running operation, whether its migration is being applied or reversed.
        """
        steps: list[Step] = []
        own = None
        if running is not None:
            own, operations = (running.migration.app_label, running.migration.name), running.migration.operations
            at = next(at for at, each in enumerate(operations) if each is running.operation)
            steps += steps_of(own[0], operations[at:])
        steps += [step for key, each in self.steps.items() if key != own and key not in self.applied for step in each]
        return [found for step in steps if (found := self._in_effect(step))]

    def _in_effect(self, step: Step) -> Step | None:
        """What a step does to the model's rows, or None if nothing.

        A model that is deleted from the state only keeps its rows. It has moved if exactly one other app creates a
        model of that name in the state only.
        """
        if not step.state_only or (step.old and step.new):
            return step
        homes = [name for name in self._adopted if name and step.old and name[1] == step.old[1]]
        return Step(step.old, homes[0]) if len(homes) == 1 and homes[0] != step.old else None

    def awaits_adoption(self, name: Name) -> bool:
        """Whether a migration that is not applied creates this model for a table that exists."""
        return any(Step(None, name, True) in each for key, each in self.steps.items() if key not in self.applied)

    def is_reused(self, name: Name) -> bool:
        """Whether more than one table gets this name in the course of the migrations."""
        return sum(step.new == name and not step.state_only for each in self.steps.values() for step in each) > 1


_by_editor: WeakKeyDictionary[BaseDatabaseSchemaEditor, dict[str, History]] = WeakKeyDictionary()


def history(using: str) -> History:
    """The database's migration history. It is loaded once for each running migration, and otherwise on every call."""
    running = missing_columns.running_migration()
    histories = {} if running is None else _by_editor.setdefault(running.editor, {})
    if using not in histories:
        histories[using] = History(connections[using])
    return histories[using]


def pending(using: str) -> list[Step]:
    """The creations, renames and deletions of models that this database has yet to go through, in order."""
    running = missing_columns.running_migration()
    return history(using).pending(running if running and running.editor.connection.alias == using else None)


def current_model(name: Name, using: str) -> type[Model] | None:
    """The model class in the code for the model that has this name in the database.

    None if a later migration deletes it. Raises LookupError if it is gone in some other way.
    """
    for step in pending(using):
        if step.old == name:
            if step.new is None:
                return None
            name = step.new
    return apps.get_model(*name)


def name_of(model: type[Model]) -> Name:
    """The app label and lower-case name of the concrete model."""
    meta = (model._meta.concrete_model or model)._meta
    return meta.app_label, str(meta.model_name)


def name_before(model: type[Model], steps: list[Step]) -> Name | None:
    """The name that a model in the code has before these steps; None if one of them creates it."""
    name: Name | None = name_of(model)
    for step in reversed(steps):
        if name is not None and step.new == name:
            name = step.old
    return name


def content_type_before(model: type[Model], steps: list[Step], using: str) -> ContentType:
    """The content type that a model in the code has before these steps."""
    types, own = ContentType.objects.db_manager(using), name_of(model)
    app_label, name = name_before(model, steps) or own
    if (app_label, name) == own:
        return types.get_for_model(model)
    if app_label == own[0] or history(using).awaits_adoption((own[0], name)):
        return types.get_or_create(app_label=app_label, model=name)[0]
    # The project moves the content type to the other app, and may have done so when that adopted the model.
    return types.filter(app_label=app_label, model=name).first() or types.get_for_model(model)

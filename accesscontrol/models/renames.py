"""Follows a model through the migrations that are still to run, since records name it by content type."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.db import connections
from django.db.migrations import DeleteModel, RenameModel
from django.db.migrations.loader import MigrationLoader
from django.db.models import Model

from accesscontrol.models import schema

#: An app label, a model's name, and its next name, which is None if the model is deleted.
Step = tuple[str, str, str | None]

_by_editor: WeakKeyDictionary[Any, list[Step]] = WeakKeyDictionary()


def _pending(using: str) -> list[Step]:
    """In order, from the migrations that are not applied and the one that is running."""
    migration, editor = schema.running_migration() or (None, None)
    if editor is not None and editor in _by_editor:
        return _by_editor[editor]
    loader = MigrationLoader(connections[using] if editor is None else editor.connection, ignore_no_migrations=True)
    graph: Any = loader.graph
    steps: list[Step] = []
    for key in dict.fromkeys(key for leaf in graph.leaf_nodes() for key in graph.forwards_plan(leaf)):
        if key not in (loader.applied_migrations or ()) or graph.nodes[key] == migration:
            for operation in graph.nodes[key].operations:
                if isinstance(operation, RenameModel):
                    steps.append((key[0], operation.old_name_lower, operation.new_name_lower))
                elif isinstance(operation, DeleteModel):
                    steps.append((key[0], operation.name_lower, None))
    if editor is not None:
        _by_editor[editor] = steps
    return steps


def current_model(app_label: str, name: str, using: str) -> type[Model] | None:
    """The class that today's code has for a model which a migration knows by this name.

    None if a later migration deletes it. Raises LookupError if it is gone in some other way.
    """
    deleted = False
    for app, old, new in _pending(using):
        if (app, old) == (app_label, name):
            name, deleted = new or name, new is None
    try:
        return apps.get_model(app_label, name)
    except LookupError:
        if deleted:
            return None
        raise


def type_before_rename(model: type[Model], using: str) -> ContentType | None:
    """The content type that a later migration will rename to the model's, unless the model has one already.

    Creating another in the meantime would keep Django from renaming it.
    """
    app_label, name = model._meta.app_label, model._meta.model_name
    stored = {kind.model: kind for kind in ContentType.objects.using(using).filter(app_label=app_label)}
    if name in stored or all(kind.model_class() for kind in stored.values()):
        return None
    for app, old, new in reversed(_pending(using)):
        if (app, new) == (app_label, name) and (name := old) in stored:
            return stored[old]
    return None

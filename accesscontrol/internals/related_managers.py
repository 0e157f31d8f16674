"""Private API of related managers: the row and the relation that one stands for."""

from __future__ import annotations

from typing import Any, NamedTuple

from django.db.models import Model


class LinkSide(NamedTuple):
    """A many-to-many relation, as the manager on one row sees it."""

    row: Model
    through: type[Model]
    #: The through model's foreign keys: to that row, and to the manager's members.
    near: Any
    far: Any
    #: What `near` holds for that row.
    value: Any
    #: The manager writes each link in both directions.
    symmetrical: bool


def managed_row(manager: Any) -> Model:
    """The row whose related rows the manager has."""
    row: Model = manager.instance
    return row


def link_side(manager: Any) -> LinkSide | None:
    """What a many-to-many manager stands for. None for any other related manager."""
    if not hasattr(manager, "through"):
        return None
    near, far = manager.source_field, manager.target_field
    return LinkSide(manager.instance, manager.through, near, far, manager.related_val[0], bool(manager.symmetrical))

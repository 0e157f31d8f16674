"""What a form or a serializer may do with one field of one row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from django.db.models import Model

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import back_field, has_policy, is_many, relation_at, to_one
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.plan.nodes import TRUE


@dataclass
class FieldPermissions:
    """Whether a principal may see, and may set, one model field of one row.

    `row` is None for a new row, or when it is not yet known which row the data is for. Only what holds for every row,
    or for none, can then be answered; the rest is checked when the row is saved.
    """

    access: Access
    model: type[Model]
    field: Any
    row: Model | None
    creating: bool

    @property
    def _write_actions(self) -> list[str]:
        if self.row is not None:
            return ["change"]
        return ["add"] if self.creating else ["add", "change"]

    @cached_property
    def needs_checks(self) -> bool:
        """Whether the field needs checks of its own: some row could allow the action and yet deny this field."""
        engine = engine_of(self.access)
        return any(
            engine.field_plan(self.model, each, self.field.name).node is not TRUE
            for each in (*self._write_actions, "view")
        )

    @cached_property
    def surely_writable(self) -> bool:
        """Whether the field may be written on this row or, without a row, on every row."""
        if self.row is None:
            return not self.needs_checks
        engine = engine_of(self.access)
        return engine.check_rows([(engine.field_plan(self.model, "change", self.field.name), self.row)])[0]

    @cached_property
    def viewable(self) -> bool:
        """Whether the stored value may be shown on this row or, without a row, on some row. False for a new row."""
        if self.row is None:
            return not self.creating and self.access.can_any("view", self.model, self.field.name)
        return Visibility(self.access).can_view_attribute(self.row, self.field.name)

    @cached_property
    def may_send(self) -> bool:
        """Whether input may include the field. If it is not writable, saving still insists that it is unchanged."""
        if self.row is None and any(
            self.access.can_any(each, self.model, self.field.name) for each in self._write_actions
        ):
            return True
        return self.surely_writable or self.viewable


def needs_value(field: Any) -> bool:
    """Whether a new row cannot be stored unless it is given a value for this model field."""
    automatic = field.many_to_many or getattr(field, "auto_now", False) or getattr(field, "auto_now_add", False)
    return not automatic and not field.null and field.get_default() is None


@bypass.unenforced
def hidden_links(access: Access, row: Model, attribute: str, label: str | None = None) -> list[Model]:
    """The hidden rows among those that a relation of `row` links to now.

    If `label` is given, a related row also counts as hidden when that attribute of it is.
    """
    relation = relation_at(type(row), attribute)
    if relation is None or row.pk is None or not has_policy(relation.related_model):
        return []
    if is_many(relation):
        members = getattr(row, attribute).all()
        # Enforcement passes over what was prefetched, perhaps from the primary, where the row itself came from.
        linked = list(members.using(row._state.db) if scope.is_enforcing() else members)
    else:
        linked = list(filter(None, [to_one(row, attribute)]))
    visibility = Visibility(access)
    visible = {
        id(each)
        for each in visibility.only_visible(linked, back_field(relation))
        if label is None or visibility.can_view_attribute(each, label)
    }
    return [each for each in linked if id(each) not in visible]


def values_to_keep(row: Model, attribute: str, hidden: list[Model]) -> list[Model]:
    """Those of the `hidden_links` that have to be assigned again if they are to stay.

    Enforcement keeps by itself a link to a row that it hides, and such a row must not reach the project's code.
    """
    if not scope.hides():
        return hidden
    relation = relation_at(type(row), attribute)
    linked = getattr(row, attribute).all() if is_many(relation) else [to_one(row, attribute)]
    return [each for each in linked if each in hidden]

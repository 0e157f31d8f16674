"""A role's lasting, unconditional grants on whole models, as a grid of checkboxes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from django.utils.translation import gettext as _

from accesscontrol.admin import labels
from accesscontrol.admin.forms.records import field_labels, policies
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting.api import grant, revoke
from accesscontrol.models import Grant, Role
from accesscontrol.models.grants import WIDE
from accesscontrol.models.records import about, primary
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import BoundPolicy

COLUMNS = ("view", "list", "add", "change", "delete", "share")
_FIELD_ACTIONS = ("view", "add", "change")

#: The ticked cells, and those that were ticked when the page was made. What differs is all that is written,
#: so that two people who edit one role do not undo each other.
TICKED, SHOWN = "grid", "grid_shown"


@dataclass
class Cell:
    policy: BoundPolicy | None
    field: str
    #: An action, or a named permission.
    name: str
    label: Any
    stored: bool = False
    from_code: bool = False
    editable: bool = False
    ticked: bool = False

    @property
    def key(self) -> str:
        return f"{self.policy.label.lower() if self.policy else ''}/{self.field}/{self.name}"

    def record(self, role: Role | None) -> Grant:
        record = Grant(permission=self.name) if self.policy is None else about(Grant, self.policy, None)
        record.role_id, record.field = role.pk if role else None, self.field
        record.mask = self.policy.bit(self.name) if self.policy else 0
        return record


@dataclass
class Row:
    label: Any
    is_field: bool
    columns: list[Cell | None]
    others: list[Cell] = field(default_factory=list)


class Grid:
    """Only the cells whose grants the viewer may view."""

    columns = COLUMNS

    def __init__(self, access: Access, role: Role | None, data: Any, editable: bool) -> None:
        self.access, self.role = access, role
        engine, cells = engine_of(access), list(_cells())
        records = [cell.record(role) for cell in cells]
        view, add, delete = (
            engine.judge((engine.plan(Grant, action), record) for record in records)
            for action in ("view", "add", "delete")
        )
        self.cells = {cell.key: cell for cell, visible in zip(cells, view, strict=True) if visible}
        self._load()
        for cell, may_add, may_delete in zip(cells, add, delete, strict=True):
            cell.editable = editable and not cell.from_code and (may_delete if cell.stored else may_add)
        self.shown = {key for key, cell in self.cells.items() if cell.stored and cell.editable}
        ticked = self.shown
        if data:
            self.shown, ticked = set(data.get(SHOWN, "").split()), set(data.getlist(TICKED))
        self.changes = {key: key in ticked for key in ticked ^ self.shown}
        for key, cell in self.cells.items():
            cell.ticked = self.changes.get(key, cell.stored) if cell.editable else cell.stored
        # As the page will now show them, should the form come back.
        self.shown = {key for key, cell in self.cells.items() if cell.editable and cell.stored}

    def _load(self) -> None:
        plain = Grant.objects.using(primary()).filter(reach=WIDE, condition__isnull=True, expires=None)
        for record in () if self.role is None else self.access.filter("view", plain.filter(role=self.role)):
            policy = labels.policy_of(record)
            for name in record.actions if policy else [record.permission]:
                if cell := self.cells.get(Cell(policy, record.field, name, "").key):
                    cell.stored, cell.from_code = True, cell.from_code or record.from_code

    @property
    def apps(self) -> list[tuple[Any, list[Row]]]:
        found: dict[Any, list[Row]] = defaultdict(list)
        for policy in policies():
            for name, label in {"": labels.model_name(policy.model), **field_labels(policy)}.items():
                own = {action: self.cells.get(Cell(policy, name, action, "").key) for action in policy.bits}
                others = [cell for action, cell in own.items() if cell and action not in COLUMNS]
                if any(own.values()):
                    row = Row(label, bool(name), [own[action] for action in COLUMNS], others)
                    found[policy.model._meta.app_config].append(row)
        return [(app.verbose_name, rows) for app, rows in found.items()]

    @property
    def permissions(self) -> list[Cell]:
        return [cell for cell in self.cells.values() if cell.policy is None]

    def save(self) -> bool:
        """Write the changed cells, through the cap. Returns whether there were any."""
        calls = defaultdict(list)
        for key, ticked in self.changes.items():
            if (cell := self.cells.get(key)) is None:
                raise InvalidInput(_("The grid has changed since this page was made. Check it, and save again."))
            if ticked != cell.stored:
                calls[ticked, cell.policy, cell.field].append(cell.name)
        # Grants first: a revoke may take from the editor what they need in order to give.
        for (ticked, policy, name), names in sorted(calls.items(), key=lambda call: not call[0][0]):
            target: dict[str, Any] = {} if policy is None else {"on": policy.model, "fields": name or None}
            (grant if ticked else revoke)(self.role, names, by=self.access, **target)
        return bool(calls)


def _cells() -> Iterator[Cell]:
    for policy in policies():
        model = labels.model_name(policy.model)
        for action in policy.bits:
            yield Cell(policy, "", action, f"{model}: {action}")
        for name, label in field_labels(policy).items():
            for action in _FIELD_ACTIONS:
                yield Cell(policy, name, action, f"{model}, {label}: {action}")
    for name, label in sorted(named_permissions.labels.items()):
        yield Cell(None, "", name, label)

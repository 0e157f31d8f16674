"""Shows and edits a role's grants on whole models, those with no condition or expiry, as a grid of checkboxes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from django.http import QueryDict
from django.utils.translation import gettext as _

from accesscontrol.admin.forms.records import field_labels, sorted_policies
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting.api import cap_for, grant, revoke
from accesscontrol.granting.tenant_limits import reaches
from accesscontrol.managing import offers, visible_names
from accesscontrol.models import Grant, Role
from accesscontrol.models.grants import WIDE
from accesscontrol.models.records import primary_database, unsaved_record_on
from accesscontrol.models.tenants import NO_TENANT, TenantId
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import BoundPolicy

COLUMNS = ("view", "list", "add", "change", "delete", "share")
_FIELD_ACTIONS = ("view", "add", "change")

#: The POST parameters for the ticked cells, and for those that were ticked when the page was made. Only the
#: difference is written, so that two people who edit one role do not undo each other.
TICKED, SHOWN = "grid", "grid_shown"


@dataclass
class Cell:
    """One checkbox: an action on a model or on one of its fields, or, without a policy, a named permission."""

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
        """The value of the checkbox in the form."""
        return f"{self.policy.label.lower() if self.policy else ''}/{self.field}/{self.name}"

    def record(self, role: Role | None, tenant: TenantId | None) -> Grant:
        """The unsaved grant that this cell stands for, for asking whether the viewer may view, add or delete it.

        It names the role's tenant itself, since a new role has no key yet.
        """
        record = Grant(permission=self.name) if self.policy is None else unsaved_record_on(Grant, self.policy, None)
        record.role_id, record.field = role.pk if role else None, self.field
        record.tenant_type_id, record.tenant_key = tenant or (None, None)
        record.mask = self.policy.bit(self.name) if self.policy else 0
        return record


@dataclass
class Row:
    """A line of the grid, for a model or a protected field. `others` has the cells of custom actions."""

    label: Any
    is_field: bool
    columns: list[Cell | None]
    others: list[Cell] = field(default_factory=list)


class _Call(NamedTuple):
    """What the cells that one `grant()` or `revoke()` writes have in common."""

    ticked: bool
    policy: BoundPolicy | None
    field: str


class Grid:
    """The grid of one role, with the cells whose grants the viewer may view. `data` is the POST data, or empty."""

    columns = COLUMNS

    def __init__(
        self, access: Access, role: Role | None, tenant: TenantId | None, data: QueryDict, editable: bool
    ) -> None:
        self.access, self.role = access, role
        engine, cap = engine_of(access), cap_for(access)
        cells = [
            it for it in _cells() if tenant is None or it.policy is None or reaches(tenant, it.policy, by_role=True)
        ]
        records = [cell.record(role, tenant) for cell in cells]
        view, add, delete = (
            engine.check_rows((engine.plan(Grant, action), record) for record in records)
            for action in ("view", "add", "delete")
        )
        self.cells = {cell.key: cell for cell, visible in zip(cells, view, strict=True) if visible}
        self._mark_stored()
        for cell, may_add, may_delete in zip(cells, add, delete, strict=True):
            cell.editable = editable and not cell.from_code and (may_delete if cell.stored else may_add)
            if cell.editable and not cell.stored:
                cell.editable = offers.passes(partial(cap.check_give, [cell.record(None, tenant)]))
        self.shown = {key for key, cell in self.cells.items() if cell.stored and cell.editable}
        ticked = self.shown
        if data:
            self.shown, ticked = set(data.get(SHOWN, "").split()), set(data.getlist(TICKED))
        self.changes = {key: key in ticked for key in ticked ^ self.shown}
        for key, cell in self.cells.items():
            cell.ticked = self.changes.get(key, cell.stored) if cell.editable else cell.stored
        # As the page will now show them, should the form come back.
        self.shown = {key for key, cell in self.cells.items() if cell.editable and cell.stored}

    def _mark_stored(self) -> None:
        plain = Grant.objects.using(primary_database()).filter(
            NO_TENANT, reach=WIDE, condition__isnull=True, expires=None
        )
        for record in () if self.role is None else self.access.filter("view", plain.filter(role=self.role)):
            policy = visible_names.policy_of(record)
            for name in record.actions if policy else [record.permission]:
                if cell := self.cells.get(Cell(policy, record.field, name, "").key):
                    cell.stored, cell.from_code = True, cell.from_code or record.from_code

    @property
    def apps(self) -> list[tuple[Any, list[Row]]]:
        """Each app's name with its lines of the grid, for the template."""
        found: dict[Any, list[Row]] = defaultdict(list)
        for policy in sorted_policies():
            for name, label in {"": visible_names.model_name(policy.model), **field_labels(policy)}.items():
                own = {action: self.cells.get(Cell(policy, name, action, "").key) for action in policy.bits}
                others = [cell for action, cell in own.items() if cell and action not in COLUMNS]
                if any(own.values()):
                    row = Row(label, bool(name), [own[action] for action in COLUMNS], others)
                    found[policy.model._meta.app_config].append(row)
        return [(app.verbose_name, rows) for app, rows in found.items()]

    @property
    def permissions(self) -> list[Cell]:
        """The cells of the named permissions."""
        return [cell for cell in self.cells.values() if cell.policy is None]

    def save(self) -> bool:
        """Grant or revoke the changed cells as the viewer, under the delegation cap. Returns whether any changed.

        Raises `AccessDenied` if one is refused, and `InvalidInput` if one is no longer in the grid.
        """
        calls = defaultdict(list)
        for key, ticked in self.changes.items():
            if (cell := self.cells.get(key)) is None:
                raise InvalidInput(_("The grid has changed since this page was made. Check it, and save again."))
            if ticked != cell.stored:
                calls[_Call(ticked, cell.policy, cell.field)].append(cell.name)
        # Grants first: a revoke may take from the editor what they need in order to give.
        for call in sorted(calls, key=lambda call: not call.ticked):
            target: dict[str, Any] = (
                {} if call.policy is None else {"on": call.policy.model, "fields": call.field or None}
            )
            (grant if call.ticked else revoke)(self.role, calls[call], by=self.access, **target)
        return bool(calls)


def _cells() -> Iterator[Cell]:
    for policy in sorted_policies():
        model = visible_names.model_name(policy.model)
        for action in policy.bits:
            yield Cell(policy, "", action, f"{model}: {action}")
        for name, label in field_labels(policy).items():
            for action in _FIELD_ACTIONS:
                yield Cell(policy, name, action, f"{model}, {label}: {action}")
    for name, label in sorted(named_permissions.labels.items()):
        yield Cell(None, "", name, label)

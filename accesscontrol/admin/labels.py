"""Records in words, naming only what the viewer may know. The queries depend on the models, not on the records."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model, Q, QuerySet
from django.utils import timezone
from django.utils.functional import SimpleLazyObject
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from accesscontrol.batching import chunks
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.granting import user_input
from accesscontrol.models import Actor, Assignment, Grant, Membership, Restriction, Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import Record
from accesscontrol.models.row_keys import from_stored, to_stored
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.registry import registry

#: The relations that each model's `__str__`, or `label`, reads.
_NAMED: dict[Any, tuple[str, ...]] = {
    Grant: ("user", "group", "role"),
    Assignment: ("user", "group", "role"),
    Restriction: ("role",),
    Membership: ("user", "realm"),
    Actor: ("realm",),
}


def known(access: Access, model: Any) -> QuerySet[Any]:
    if model is get_user_model():
        return user_input.known_users(access)
    rows: QuerySet[Any] = viewable(access, user_input.current_rows(model))
    return rows


def known_roles(access: Access) -> QuerySet[Role]:
    """Someone who may not list roles can still pass on those that they hold."""
    held = list(engine_of(access).holdings.slugs)
    return user_input.current_rows(Role).filter(Q(pk__in=known(access, Role).values("pk")) | Q(pk__in=held))


class _Unnamed(SimpleLazyObject):  # type: ignore[type-arg]  # generic in the stubs only
    """A row in all but its name."""

    def __init__(self, row: Model) -> None:
        super().__init__(lambda: row)
        # A role's slug is part of the record, as it is over REST.
        vars(self)["_text"] = row.slug if isinstance(row, Role) else _("(hidden)")

    def __str__(self) -> str:
        return str(vars(self)["_text"])


def conceal(access: Access, rows: Sequence[Any]) -> None:
    """Make `str()` of these rows, all of one model, safe to show: the admin prints it on many pages."""
    for name in _NAMED.get(type(rows[0]), ()) if rows else ():
        field = rows[0]._meta.get_field(name)
        model, keys = field.related_model, {getattr(row, field.attname) for row in rows} - {None}
        if not keys:
            continue
        allowed = known_roles(access) if model is Role else known(access, model)
        found = {row.pk: row for batch in chunks(list(keys)) for row in allowed.filter(pk__in=batch)}
        hidden = model._base_manager.using(allowed.db).in_bulk(keys - found.keys())
        found |= {key: _Unnamed(row) for key, row in hidden.items()}
        for row in rows:
            if (other := found.get(getattr(row, field.attname))) is not None:
                field.set_cached_value(row, other)


def label(row: Any) -> str:
    """A concealed row in a picker. The actors of different realms often share a slug."""
    return f"{row} @ {row.realm}" if isinstance(row, Actor) and row.realm_id else str(row)


def policy_of(record: Any) -> BoundPolicy | None:
    return None if record.target_model is None else registry.find(record.target_model)


def has_rows(policy: BoundPolicy) -> bool:
    """Whether access can be given on single rows of the model."""
    return not policy.targeted and not issubclass(policy.model, Record)


def model_name(model: Any) -> str:
    return str(capfirst(model._meta.verbose_name))


def targets(access: Access, records: Sequence[Any]) -> list[str]:
    """What each record or event is on. A row that is hidden, or gone, is shown by its key."""
    wanted = defaultdict(set)
    names: dict[Any, str] = {}
    for record in records:
        if getattr(record, "key", None) is not None and (policy := policy_of(record)) is not None:
            wanted[policy].add(record.key)
    kind = Assignment if records and isinstance(records[0], Assignment) else Grant
    for policy, stored in wanted.items():
        rows = user_input.known_rows(access, policy, [from_stored(policy.key, key) for key in stored], kind)
        conceal(access, rows)
        names |= {(policy, to_stored(policy.key, row.pk)): str(row) for row in rows}

    def target(record: Any) -> str:
        model, key = record.target_model, getattr(record, "key", None)
        if record.content_type_id is None:
            return _("Everywhere")
        if model is None:
            return _("A model that no longer exists")
        if key is None:
            return _("All %s") % str(model._meta.verbose_name_plural)
        name = None if getattr(record, "target_deleted", False) else names.get((policy_of(record), key))
        return f"{model_name(model)} #{key}" if name is None else f"{model_name(model)}: {name}"

    return [target(record) for record in records]


@dataclass(frozen=True)
class Line:
    """A grant, an assignment or a restriction as plain text."""

    record: Any
    holder: str
    target: str
    gives: str
    condition: str
    expired: bool


def lines(access: Access, records: Iterable[Any]) -> list[Line]:
    found, now = list(records), timezone.now()
    conceal(access, found)
    return [
        Line(
            record,
            _holder(record),
            target,
            _gives(record),
            json.dumps(record.condition, ensure_ascii=False) if getattr(record, "condition", None) else "",
            getattr(record, "expires", None) is not None and record.expires <= now,
        )
        for record, target in zip(found, targets(access, found), strict=True)
    ]


def _holder(record: Any) -> str:
    if isinstance(record, Restriction):
        return str(record.role)
    if record.audience:
        return str(Audience(record.audience).label)
    if record.user_id is not None:
        return str(record.user)
    return _("Role: %s") % str(record.role) if record.group_id is None else _("Group: %s") % str(record.group)


def _gives(record: Any) -> str:
    if isinstance(record, Assignment):
        return str(record.role)
    if permission := getattr(record, "permission", ""):
        return str(named_permissions.labels.get(permission, permission))
    actions, field = ", ".join(record.actions), getattr(record, "field", "")
    if field == ALL_FIELDS:
        return _("%s (every protected field)") % actions
    return _("%(actions)s (field %(field)s)") % {"actions": actions, "field": field} if field else actions

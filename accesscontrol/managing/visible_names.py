"""Turns grants, assignments and restrictions into text for the admin, without naming rows that the viewer cannot see.

The number of queries depends on how many models are involved, not on how many records.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model, Q, QuerySet
from django.utils import timezone
from django.utils.functional import SimpleLazyObject
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from accesscontrol import bypass, internals
from accesscontrol.batching import chunks
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.enforcement.writes.values import hide_results
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.granting import teams, user_input
from accesscontrol.models import Actor, Assignment, Grant, Membership, Restriction, Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import Held, Record, model_of
from accesscontrol.models.row_keys import from_stored, to_stored
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.registry import registry

#: The relations that each model's `__str__`, or `label`, reads.
_RELATIONS_IN_STR: dict[type[Model], tuple[str, ...]] = {
    Grant: ("user", "group", "role"),
    Assignment: ("user", "group", "role"),
    Restriction: ("role",),
    Membership: ("user", "realm"),
    Actor: ("realm",),
}


def visible_rows(access: Access, model: type[Model]) -> QuerySet[Any]:
    """The rows of a model that the viewer may see named or pick, read from the primary database."""
    if model is get_user_model():
        return user_input.visible_users(access)
    rows: QuerySet[Any] = viewable(access, user_input.rows_in_write_db(model))
    return rows


def assignable_roles(access: Access) -> QuerySet[Role]:
    """The roles that the viewer may pick: those they may view, and those they hold and so may pass on.

    Enforcement hides the second kind, so evaluate it inside `naming`.
    """
    held = list(engine_of(access).holdings.slugs)
    return user_input.rows_in_write_db(Role).filter(Q(pk__in=visible_rows(access, Role).values("pk")) | Q(pk__in=held))


def naming(model: type[Model]) -> AbstractContextManager[object]:
    """A block in which to build and run a query for the rows to name. Roles are known beyond those that are visible."""
    return bypass.Block(bypass.LIBRARY) if model is Role else nullcontext()


def without_hidden_values(access: Access, rows: list[Any]) -> list[Any]:
    """Under enforcement, take off rows that were loaded without it what their `__str__` must not read."""
    by_model = defaultdict(list)
    for row in rows if scope.hides() else ():
        internals.forget_relations(row)
        by_model[type(row)].append(row)
    for same_model in by_model.values():
        hide_results(access, same_model, [{}] * len(same_model))
    return rows


class _HiddenName(SimpleLazyObject):  # type: ignore[type-arg]  # generic in the stubs only
    """A proxy for a hidden row that behaves as the row does, except that `str()` does not give its name."""

    def __init__(self, row: Model) -> None:
        super().__init__(lambda: row)
        # Whoever may view a record may see its role's slug, as in the REST API.
        vars(self)["_text"] = row.slug if isinstance(row, Role) else _("(hidden)")

    def __str__(self) -> str:
        return str(vars(self)["_text"])


def hide_related_names(access: Access, rows: Sequence[Any]) -> None:
    """Make `str()` of these rows, all of one model, safe to show, since the admin prints it on many pages.

    The related rows that `str()` reads are loaded in bulk and cached on each row, the hidden ones as `_HiddenName`.
    """
    held = [row for row in rows if isinstance(row, Held) and row.team_type_id is not None]
    visible = teams.holding(held, access)
    for record in held:
        record.team_name = str(visible.get(record.holder_key, _("(hidden)")))
    for name in _RELATIONS_IN_STR.get(type(rows[0]), ()) if rows else ():
        field = rows[0]._meta.get_field(name)
        model, keys = field.related_model, {getattr(row, field.attname) for row in rows} - {None}
        if not keys:
            continue
        allowed = assignable_roles(access) if model is Role else visible_rows(access, model)
        with naming(model):
            found = {row.pk: row for batch in chunks(list(keys)) for row in allowed.filter(pk__in=batch)}
        hidden = bypass.unenforced(model._base_manager.using(allowed.db).in_bulk)(keys - found.keys())
        found |= {key: _HiddenName(row) for key, row in hidden.items()}
        for row in rows:
            if (other := found.get(getattr(row, field.attname))) is not None:
                field.set_cached_value(row, other)


def label(row: Model) -> str:
    """A row's text in a picker, after `hide_related_names`. Actors get their realm too, as they often share slugs."""
    return f"{row} @ {row.realm}" if isinstance(row, Actor) and row.realm_id else str(row)


def policy_of(record: Any) -> BoundPolicy | None:
    """The policy of the model that a record or audit event is on. None if there is no such model or policy."""
    return None if record.target_model is None else registry.find(record.target_model)


def has_rows(policy: BoundPolicy) -> bool:
    """Whether access can be given on single rows of the model."""
    return not policy.has_target and not issubclass(policy.model, Record)


def model_name(model: type[Model]) -> str:
    return str(capfirst(model._meta.verbose_name))


def describe_targets(access: Access, records: Sequence[Any]) -> list[str]:
    """For each record or audit event, the text for what it is on. A hidden or deleted row is shown by its key."""
    wanted = defaultdict(set)
    names: dict[Any, str] = {}
    for record in records:
        if getattr(record, "key", None) is not None and (policy := policy_of(record)) is not None:
            wanted[policy].add(record.key)
    kind = Assignment if records and isinstance(records[0], Assignment) else Grant
    for policy, stored in wanted.items():
        rows = user_input.visible_rows(access, policy, [from_stored(policy.key, key) for key in stored], kind)
        hide_related_names(access, without_hidden_values(access, rows))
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
class RecordText:
    """A grant, an assignment or a restriction as plain text."""

    record: Any
    holder: str
    target: str
    gives: str
    condition: str
    expired: bool


def describe_records(access: Access, records: Iterable[Any]) -> list[RecordText]:
    """Describe records of one model in plain text, in order. It also calls `hide_related_names` on them."""
    found, now = list(records), timezone.now()
    hide_related_names(access, found)
    return [
        RecordText(
            record,
            _holder(record),
            target,
            _gives(record),
            json.dumps(record.condition, ensure_ascii=False) if getattr(record, "condition", None) else "",
            getattr(record, "expires", None) is not None and record.expires <= now,
        )
        for record, target in zip(found, describe_targets(access, found), strict=True)
    ]


def _holder(record: Any) -> str:
    if isinstance(record, Restriction):
        return str(record.role)
    if record.audience:
        return str(Audience(record.audience).label)
    if record.user_id is not None:
        return str(record.user)
    if record.team_type_id is not None:
        model = model_of(record.team_type_id)
        return f"{_('Team') if model is None else model_name(model)}: {record.team_name}"
    return _("Role: %s") % str(record.role) if record.group_id is None else _("Group: %s") % str(record.group)


def _gives(record: Any) -> str:
    """The text for what a record gives or limits: a role, a named permission, or actions."""
    if isinstance(record, Assignment):
        return str(record.role)
    if permission := getattr(record, "permission", ""):
        return str(named_permissions.labels.get(permission, permission))
    actions, field = ", ".join(record.actions), getattr(record, "field", "")
    if field == ALL_FIELDS:
        return _("%s (every protected field)") % actions
    return _("%(actions)s (field %(field)s)") % {"actions": actions, "field": field} if field else actions

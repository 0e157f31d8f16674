"""Names users, roles and the targets of records for a viewer, without naming rows that they cannot see.

The number of queries depends on how many models are involved, not on how many records.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model, Q, QuerySet
from django.utils.functional import SimpleLazyObject
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.batching import chunks
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.granting import teams, user_input
from accesscontrol.managing import tenants
from accesscontrol.managing.hidden_values import without_hidden_values
from accesscontrol.models import Actor, Assignment, Grant, Membership, Restriction, Role
from accesscontrol.models.records import Held, Record
from accesscontrol.models.row_keys import from_stored, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

_TENANT_NAME = "_accesscontrol_tenant_name"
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


def known_roles(access: Access) -> QuerySet[Role]:
    """The roles that may be named to the viewer: those they may view, and those they hold.

    Enforcement hides the second kind, so evaluate it inside `naming`.
    """
    held = list(engine_of(access).holdings.slugs)
    return user_input.rows_in_write_db(Role).filter(Q(pk__in=visible_rows(access, Role).values("pk")) | Q(pk__in=held))


def naming(model: type[Model]) -> AbstractContextManager[object]:
    """A block in which to build and run a query for the rows to name. Roles are known beyond those that are visible."""
    return bypass.Block(bypass.LIBRARY) if model is Role else nullcontext()


class _HiddenName(SimpleLazyObject):  # type: ignore[type-arg]  # generic in the stubs only
    """A proxy for a hidden row that behaves as the row does, except that `str()` does not give its name."""

    def __init__(self, row: Model) -> None:
        super().__init__(lambda: row)
        # Whoever may view a record may see its role's slug, as in the REST API.
        vars(self)["_text"] = row.short_slug if isinstance(row, Role) else _("(hidden)")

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
    owned = [row for row in rows if isinstance(row, Role) and row.tenant_id is not None]
    names = _tenant_names(access, owned)
    for role in owned:
        vars(role)[_TENANT_NAME] = names.get(role.tenant_id, "")
    for name in _RELATIONS_IN_STR.get(type(rows[0]), ()) if rows else ():
        field = rows[0]._meta.get_field(name)
        model, keys = field.related_model, {getattr(row, field.attname) for row in rows} - {None}
        if not keys:
            continue
        allowed = known_roles(access) if model is Role else visible_rows(access, model)
        with naming(model):
            found = {row.pk: row for batch in chunks(list(keys)) for row in allowed.filter(pk__in=batch)}
        hidden = bypass.unenforced(model._base_manager.using(allowed.db).in_bulk)(keys - found.keys())
        found |= {key: _HiddenName(row) for key, row in hidden.items()}
        for row in rows:
            if (other := found.get(getattr(row, field.attname))) is not None:
                field.set_cached_value(row, other)


def _tenant_names(access: Access, rows: Sequence[Any]) -> dict[Any, str]:
    """By its stored form, the name of each known tenant that one of these roles or grants belongs to."""
    found = tenants.known(access, filter(None, (getattr(row, "tenant_id", None) for row in rows)))
    return dict(zip(found, map(str, found.values()), strict=True))


def tenant_name(role: Role) -> str:
    """The name of the role's tenant, after `hide_related_names`. Blank if it has none, or that is hidden."""
    return str(vars(role).get(_TENANT_NAME, ""))


def names_of(access: Access, rows: list[Any]) -> list[str]:
    """The names of visible rows of one model, which were loaded without enforcement."""
    with bypass.suspended():
        hide_related_names(access, without_hidden_values(access, rows))
        return [str(row) for row in rows]


def label(row: Model) -> str:
    """A row's text in a picker, after `hide_related_names`. Tenants often give roles and actors the same names."""
    if isinstance(row, Role) and tenant_name(row):
        return f"{row} ({tenant_name(row)})"
    return f"{row} @ {row.realm}" if isinstance(row, Actor) and row.realm_id else str(row)


def policy_of(record: Any) -> BoundPolicy | None:
    """The policy of the model that a record or audit event is on. None if there is no such model or policy."""
    return None if record.target_model is None else registry.find(record.target_model)


def has_rows(policy: BoundPolicy) -> bool:
    """Whether access can be given on single rows of the model."""
    return not policy.has_target and not issubclass(policy.model, Record)


def model_name(model: type[Model]) -> str:
    return str(capfirst(model._meta.verbose_name))


def plural_name(model: type[Model]) -> str:
    return str(capfirst(model._meta.verbose_name_plural))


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
    limits = _tenant_names(access, records)

    def target(record: Any) -> str:
        model, key = record.target_model, getattr(record, "key", None)
        if record.content_type_id is None:
            return _("Everywhere")
        if model is None:
            return _("A model that no longer exists")
        if (tenant := getattr(record, "tenant_id", None)) is not None:
            values = {"things": model._meta.verbose_name_plural, "tenant": limits.get(tenant, _("(hidden)"))}
            return _("All %(things)s of %(tenant)s") % values
        if key is None:
            return _("All %s") % str(model._meta.verbose_name_plural)
        name = None if getattr(record, "target_deleted", False) else names.get((policy_of(record), key))
        return f"{model_name(model)} #{key}" if name is None else f"{model_name(model)}: {name}"

    return [target(record) for record in records]

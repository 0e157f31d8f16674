"""Validates the arguments of `grant()`, `assign()` and `restrict()`, and converts them to column values.

A bad argument raises `InvalidInput`, which names it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import MAXYEAR, MINYEAR, date, datetime, time
from typing import Any, TypeVar

from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import DEFERRED, Manager, Model, QuerySet
from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol import bypass, internals
from accesscontrol.batching import chunks
from accesscontrol.exceptions import ConfigurationError, InvalidInput, unknown
from accesscontrol.granting import child_rows, default_roles
from accesscontrol.granting.historical_models import current_model, current_row
from accesscontrol.internals.migrations import is_historical
from accesscontrol.models import Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.migrating import missing_columns
from accesscontrol.models.records import (
    MAX_NOTE,
    Held,
    Record,
    content_type_id,
    migrated_database,
    primary_database,
    team_columns,
)
from accesscontrol.models.row_keys import MAX_KEY_LENGTH, canonical_text, key_column, to_stored
from accesscontrol.models.tenants import NO_TENANT
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.lookups.paths import base_field, get_field
from accesscontrol.policy.registry import registry

H = TypeVar("H", bound=Held)


class _NotGiven:
    def __repr__(self) -> str:
        return "<not given>"


#: Distinguishes an omitted `on` from `on=None`, which is usually a variable that was never set.
NOT_GIVEN: Any = _NotGiven()


@dataclass(frozen=True)
class Target:
    """What an `on` argument refers to: the rows of one model with these keys, or the whole model if `keys` is None."""

    policy: BoundPolicy
    keys: list[Any] | None
    #: The rows were named as a multi-table parent of the policy's model.
    named_as_parent: bool = False

    def records(self, pattern: H) -> list[H]:
        """Return a copy of the unsaved record `pattern` for each row, or `pattern` itself for the whole model."""
        pattern.content_type_id = content_type_id(self.policy.model)
        if self.keys is None:
            return [pattern]
        # Positional arguments build a model instance in half the time of keywords.
        names = [field.attname for field in pattern._meta.concrete_fields]
        values, key_index = (
            [vars(pattern).get(name, DEFERRED) for name in names],
            names.index(key_column(self.policy.key)),
        )
        return [type(pattern)(*values[:key_index], key, *values[key_index + 1 :]) for key in self.keys]


def role_of(role: Role | str, argument: str = "role") -> Role:
    """Return the saved role for a role or a slug. In a migration, a missing default role is created."""
    role = current_row(role)
    if isinstance(role, Role):
        _require_saved(role, argument)
        return role
    roles = Role.objects.using(primary_database())
    found = roles.filter(slug=role).first() if isinstance(role, str) and role.isprintable() else None
    if found is not None:
        return found
    if registry.is_default_role(role) and missing_columns.running_migration():
        default_roles.create_early(str(role), primary_database())
        return roles.get(slug=role)
    message = registry.missing_role_message(role, roles.filter(NO_TENANT).values_list("slug", flat=True)[:1000])
    if argument == "holder" and not registry.is_default_role(role):
        message += " " + _("Text as a holder is the slug of a role. For a user or a group, pass the object itself.")
    elif isinstance(role, str) and any(role in policy.bits for policy in registry):
        message = _("%r is an action, not a role. Give it with grant().") % role
    raise InvalidInput(message, argument)


def holder_columns(holder: Any, roles: bool, giving: bool = True) -> dict[str, Any]:
    """Return the column and value that store this holder. With `roles`, a role or its slug is accepted too.

    With `giving`, a team must be in the database, since a later one could take its key.
    """
    given, holder = internals.unwrap(holder), current_row(holder)
    if isinstance(holder, Audience):
        return {"audience": holder.value}
    if roles and isinstance(holder, Role | str):
        return {"role_id": role_of(holder, "holder").pk}
    # A subclass of `Group` with a key and members of its own is a team like any other.
    is_team = isinstance(holder, Group) and (own := registry.find(type(holder))) is not None and own.team is not None
    if isinstance(holder, Group | get_user_model()) and not is_team:
        _require_saved(holder, "holder")
        return {"group_id": holder.id} if isinstance(holder, Group) else {"user_id": holder.pk}
    if isinstance(holder, Model) and (policy := _policy_of_holder(holder)) is not None and policy.team is not None:
        _require_saved(given, "holder")
        (key,) = _keys_of(policy.team, _policy_model_for(type(given), policy.team), [given], giving, "holder")
        team_key_text(policy.team, key)
        return team_columns(policy.team, base_field(policy.team.key).get_prep_value(key))
    message = _(
        "A holder is a user, a group, a team, SIGNED_IN or EVERYONE (or a role, for a grant), not %(given).100r."
    )
    if isinstance(holder, Model) and not isinstance(holder, Role):
        message += " " + _("For its rows to be teams, %s needs a policy with members.") % holder._meta.label
    if isinstance(holder, str | int):
        message += " " + _("For a user or a group, pass the object itself.")
    raise InvalidInput(message % {"given": holder}, "holder")


def _policy_of_holder(holder: Model) -> BoundPolicy | None:
    return _policy_of_rows(type(holder)) if is_historical(type(holder)) else registry.find(type(holder))


def is_dropped(holder: Any) -> bool:
    """Whether this is a historical row that a later migration deletes with its model, and its records with it."""
    model = type(internals.unwrap(holder))
    return issubclass(model, Model) and not any(map(current_model, (model, *model._meta.get_parent_list())))


def team_key_text(policy: BoundPolicy, key: Any) -> str:
    """Return the `team_key` column for the team with this primary key."""
    if len(text := canonical_text(to_stored(policy.key, key))) > MAX_KEY_LENGTH:
        raise InvalidInput(_("The key of a team may have at most 255 characters."), "holder")
    return text


def _require_saved(row: Model, argument: str) -> None:
    has_key = row.pk is not None
    saved = has_key and (not row._state.adding or type(row)._base_manager.filter(pk=row.pk).exists())
    if not saved:
        raise InvalidInput(_("This %(model)s is unsaved; save it first.") % {"model": row._meta.label}, argument)


def names_of(names: str | Iterable[str], argument: str) -> list[str]:
    """Return one name or several as a list without duplicates."""
    if isinstance(names, str):
        names = [names]
    found = list(names) if isinstance(names, Iterable) else []
    if not found or not all(isinstance(name, str) for name in found):
        raise InvalidInput(_("%(argument)s takes one name or several.") % {"argument": argument}, argument)
    return list(dict.fromkeys(found))


def mask_of(policy: BoundPolicy, actions: str | Iterable[str]) -> int:
    """Return the bit mask of these actions of the policy."""
    names = names_of(actions, "actions")
    try:
        return policy.mask(names)
    except ConfigurationError as error:
        roles = [name for name in names if name not in policy.bits and registry.is_default_role(name)]
        message = _("%r is a role, not an action. Give it with assign().") % roles[0] if roles else str(error)
        raise InvalidInput(message, "actions") from error


def fields_of(policy: BoundPolicy, fields: str | Iterable[str] | None) -> list[str]:
    """Return the `field` column of each grant to make: protected fields, or one blank for the row itself."""
    if fields is None:
        return [""]
    try:
        names = [
            name if name == ALL_FIELDS else get_field(policy.model, name).name for name in names_of(fields, "fields")
        ]
    except ConfigurationError as error:
        raise InvalidInput(str(error), "fields") from error
    for name in names:
        means_all_protected = name == ALL_FIELDS and bool(policy.own_protected)
        if name not in policy.own_protected and not means_all_protected:
            raise InvalidInput(unknown("protected field", name, policy.own_protected, policy.label), "fields")
    return names


def expiry_of(expires: date | None) -> datetime | None:
    """Return the `expires` column. A date lasts to the end of that day, in the current time zone."""
    if expires is None:
        return None
    if not isinstance(expires, date):
        message = _("expires takes a datetime or a date, not a %(type)s.") % {"type": type(expires).__name__}
        raise InvalidInput(message, "expires")
    if not MINYEAR < expires.year < MAXYEAR:
        raise InvalidInput(_("expires takes a datetime or a date before the year 9999."), "expires")
    if not isinstance(expires, datetime):
        return datetime.combine(expires, time(23, 59, 59), timezone.get_current_timezone() if settings.USE_TZ else None)
    if not settings.USE_TZ:
        return timezone.make_naive(expires) if timezone.is_aware(expires) else expires
    if timezone.is_naive(expires):
        raise InvalidInput(_("expires is a naive datetime; give it a time zone."), "expires")
    return expires


def note_of(note: str | None) -> str:
    """Return the `note` column: blank for None."""
    if note is None:
        return ""
    if not isinstance(note, str) or len(note) > MAX_NOTE:
        raise InvalidInput(_("A note is text of at most %(most)d characters.") % {"most": MAX_NOTE}, "note")
    if any(map(_is_unstorable, note)):
        raise InvalidInput(_("Text cannot contain NUL or unpaired surrogates."), "note")
    return note


def _is_unstorable(character: str) -> bool:
    return character == "\0" or "\ud800" <= character <= "\udfff"


def policy_of(model: type[Model]) -> BoundPolicy | None:
    """Return the policy for `on=model`, or None for a historical model that a later migration deletes."""
    policy = _policy_of_rows(model)
    if policy is not None and current_model(model) is None:
        # It may have had a policy of its own, and the parent's covers more rows.
        message = _(
            "A later migration deletes %(model)s. Name %(parent)s if all its rows are meant, or remove the call."
        )
        raise InvalidInput(message % {"model": model._meta.label, "parent": policy.label}, "on")
    return policy


def _policy_of_rows(model: type[Model]) -> BoundPolicy | None:
    """Return the policy that covers the model's rows, or None if a later migration deletes them.

    The rows of a multi-table child that a later migration deletes live on in its parent.
    """
    if (current := current_model(model)) is not None:
        return registry.get(current)
    parents = filter(None, map(current_model, model._meta.get_parent_list()))
    return next(filter(None, map(registry.find, parents)), None)


def targets_of(on: Any, existing: bool) -> list[Target]:
    """Convert `on` (a model, a queryset, a row or rows) to one `Target` for each model.

    With `existing`, rows that are not in the database are refused, since a later row could take their key and inherit
    the access.
    """
    on = internals.unwrap(on)
    if on is None:
        raise InvalidInput(_("on=None names nothing, and never means everywhere."), "on")
    if isinstance(on, type):
        return [Target(policy, None)] if (policy := policy_of(on)) else []
    if isinstance(on, Manager | QuerySet):
        queryset = on.all()
        if (policy := _policy_of_rows(queryset.model)) is None:
            return []
        model = _policy_model_for(queryset.model, policy)
        # Under enforcement, a queryset means the rows that its maker sees.
        with bypass.as_caller():
            keys = list(queryset.values_list(model._meta.pk.attname, flat=True))
        return _targets_for_keys(policy, model, keys, existing)
    by_class: dict[type[Model], list[Model]] = {}
    several = isinstance(on, Iterable) and not isinstance(on, Model | str)
    for row in map(internals.unwrap, on if several else [on]):
        if not isinstance(row, Model):
            raise InvalidInput(_("on takes a row, rows or a model, not %(given).100r.") % {"given": row}, "on")
        if row.pk is None:
            raise InvalidInput(_("This %(model)s is unsaved; save it first.") % {"model": row._meta.label}, "on")
        by_class.setdefault(type(row), []).append(row)
    grouped: dict[tuple[BoundPolicy, type[Model]], list[Model]] = {}
    for model, rows in by_class.items():
        if (policy := _policy_of_rows(model)) is not None:
            grouped.setdefault((policy, _policy_model_for(model, policy)), []).extend(rows)
    return [
        target
        for (policy, model), rows in grouped.items()
        for target in _targets_for_keys(policy, model, _keys_of(policy, model, rows, existing), existing)
    ]


def _policy_model_for(model: type[Model], policy: BoundPolicy) -> type[Model]:
    """Return the policy's model, or its historical version if `model` is historical."""
    if not is_historical(model):
        return policy.model
    return next((each for each in model._meta.get_parent_list() if current_model(each) is policy.model), model)


def _keys_of(
    policy: BoundPolicy, model: type[Model], rows: list[Model], existing: bool, argument: str = "on"
) -> list[Any]:
    wanted = list({getattr(row, model._meta.pk.attname) for row in rows})
    if not existing:
        return wanted
    stored = model._base_manager.using(migrated_database.get() or router.db_for_write(model, instance=rows[0]))
    found = [key for batch in chunks(wanted) for key in stored.filter(pk__in=batch).values_list("pk", flat=True)]
    if len(found) < len({to_stored(policy.key, key) for key in wanted}):
        raise InvalidInput(_("A %(model)s is unsaved, or has been deleted.") % {"model": policy.label}, argument)
    return found


def require_row_grants_allowed(policy: BoundPolicy) -> None:
    """Raise `InvalidInput` if access cannot be given on single rows of this model.

    That is so for this package's own records and audit events. They are merged and deleted in bulk, where nothing could
    clean up the grants on them.
    """
    if policy.has_target or issubclass(policy.model, Record):
        message = _("Access to %(model)s is given on the model, not on single rows.")
        raise InvalidInput(message % {"model": policy.label}, "on")


def _targets_for_keys(policy: BoundPolicy, model: type[Model], keys: Iterable[Any], giving: bool) -> list[Target]:
    require_row_grants_allowed(policy)
    stored = list(dict.fromkeys(to_stored(policy.key, key) for key in keys))
    for key in stored:
        too_long = isinstance(key, str) and len(key) > MAX_KEY_LENGTH
        too_large = isinstance(key, int) and key >= 2**63
        if too_long or too_large:
            raise InvalidInput(_("A key may have at most 255 characters, or 63 bits."), "on")
    # In a migration, the tables of children may not be there yet.
    return [Target(policy, stored)] if is_historical(model) else _by_class(policy, stored, giving)


def _by_class(policy: BoundPolicy, keys: list[Any], giving: bool, as_parent: bool = False) -> list[Target]:
    """Give on each row as the class whose policy decides it, and take away on it as every class."""
    children = list(child_rows.by_child(policy, keys))
    own = [key for key in keys if not (giving and any(key in found for _child, found in children))]
    below = [each for child, found in children for each in _by_class(child, list(found.values()), giving, True)]
    return [Target(policy, own, as_parent), *below] if own or not below else below

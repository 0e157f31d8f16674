"""Turns what people enter in the admin or send to the REST API into validated, unsaved records.

A row or a user that is hidden from the principal is treated as missing. Bad input raises `InvalidInput`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.db import router
from django.db.models import Model, Q, QuerySet, Subquery
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.plan.nodes import TRUE
from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import ConfigurationError, InvalidInput
from accesscontrol.granting import new_records, record_targets, teams
from accesscontrol.granting.arguments import NOT_GIVEN
from accesscontrol.granting.delegation import held_rows, realm_isolation
from accesscontrol.models import Assignment, Grant, Membership, Restriction, Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import Record, primary_database, unsaved_record_on
from accesscontrol.models.roles import MAX_SHORT_SLUG, SEPARATOR, slug_in
from accesscontrol.models.tenants import HAS_TENANT, NO_TENANT, tenant_id
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import choice_labels
from accesscontrol.policy.lookups.paths import base_field, lookup_path
from accesscontrol.policy.lookups.values import coerce
from accesscontrol.policy.registry import registry

R = TypeVar("R", Grant, Restriction)

#: Whoever may do one of these to the grants or assignments on a row may see the row's name.
MANAGING = ("view", "add", "change")


def policy_named(label: str) -> BoundPolicy:
    """Return the policy of the model with this label."""
    try:
        return registry.by_label(label)
    except ConfigurationError as error:
        raise InvalidInput(str(error), "model") from error


def parse_key(policy: BoundPolicy, text: str, argument: str = "row") -> Any:
    """Convert text to a primary key of the policy's model, or raise `InvalidInput` about `argument`."""
    try:
        return coerce(lookup_path(policy.model, "pk"), base_field(policy.key), "exact", text)
    except (ValidationError, ValueError, TypeError, ArithmeticError) as error:
        message = _("%(text).100r is not a key of %(model)s.") % {"text": text, "model": policy.label}
        raise InvalidInput(message, argument) from error


def key_or_none(model: type[Model], text: str) -> Any:
    """Convert text to a primary key of the model, or return None if it cannot be one."""
    path = lookup_path(model, "pk")
    try:
        return coerce(path, base_field(path.column), "exact", text)
    except (ValidationError, ValueError, TypeError, ArithmeticError):
        return None


@bypass.unenforced
def visible_among(
    access: Access, policy: BoundPolicy, rows: Iterable[Model], record: type[Model] = Grant
) -> list[Model]:
    """Return the rows that the principal may view, or on which they may view, add or change a `record`.

    The rows are checked in batches.
    """
    engine, found = engine_of(access), list(rows)
    visible = list(engine.check_rows((engine.plan(type(row), "view"), row) for row in found))
    for action in MANAGING:
        left = [position for position, verdict in enumerate(visible) if not verdict]
        verdicts = engine.check_rows(
            (engine.plan(record, action), unsaved_record_on(record, policy, found[each])) for each in left
        )
        for position, verdict in zip(left, verdicts, strict=True):
            visible[position] = verdict
    return [row for row, verdict in zip(found, visible, strict=True) if verdict]


@bypass.unenforced
def visible_rows(access: Access, policy: BoundPolicy, keys: Iterable[Any], record: type[Model] = Grant) -> list[Model]:
    """Load the rows with these keys, and return those that `visible_among` keeps."""
    rows = policy.model._base_manager.using(router.db_for_write(policy.model)).filter(pk__in=list(keys))
    return visible_among(access, policy, rows, record)


def visible_row(access: Access, policy: BoundPolicy, key: Any, record: type[Model] = Grant) -> Model | None:
    """Return the row with this key, or None if it is missing or `visible_among` drops it."""
    return next(iter(visible_rows(access, policy, [key], record)), None)


def target_row(access: Access, record: type[Model], policy: BoundPolicy, text: str) -> Model:
    """Return the row that a new record is to be on. A hidden row raises the same error as a missing one."""
    if (row := visible_row(access, policy, parse_key(policy, text), record)) is None:
        raise InvalidInput(_("There is no such %(model)s.") % {"model": policy.model._meta.verbose_name}, "row")
    return row


def rows_in_write_db(model: type[Model]) -> QuerySet[Any]:
    """Return the model's rows in its write database, so that a lagging replica cannot hold up a change of access."""
    rows: QuerySet[Any] = model._default_manager.using(router.db_for_write(model))
    return rows


def knows_every_user(access: Access) -> bool:
    """Whether `visible_users` leaves nobody out."""
    engine, principal = engine_of(access), access.principal
    if registry.find(get_user_model()) is not None:
        return access.can("view", get_user_model())
    everywhere = principal.bypasses(None) or engine.coverage.escalation(None) is TRUE
    return principal.realm_id is None and (everywhere or not engine.holdings.realms_exist)


def visible_users(access: Access) -> QuerySet[Any]:
    """Return the users that the principal may pick or ask about; without a user policy, those who share a tenant."""
    users, engine = rows_in_write_db(get_user_model()), engine_of(access)
    if registry.find(users.model) is not None:
        return access.filter("view", users)
    if knows_every_user(access):
        return users
    if (realms := engine.coverage.realms()) or engine.principal.realm_id is not None:
        memberships = Membership.objects.filter(realm__in=[each for each in realms if isinstance(each, int)])
        return users.filter(Q(pk__in=_members(memberships)) | teams.members_of_tenants(realms))
    return users.exclude(Q(pk__in=_members(Membership.objects.all())) | teams.members_of_tenants(None))


def _members(memberships: QuerySet[Membership]) -> bypass.CompiledIn:
    """A subquery for the users of these memberships, which count whether or not the principal may view them."""
    return bypass.CompiledIn(bypass.LIBRARY, Subquery(memberships.values("user")), get_user_model()._meta.pk)


def access_of(asker: Access, text: str) -> Access:
    """Return the `Access` of the visible user whose key is `text`, confined to the same realm as the asker."""
    key = key_or_none(get_user_model(), text)
    user = None if key is None else visible_users(asker).filter(pk=key).first()
    if user is None:
        raise InvalidInput(_("There is no such user."), "user")
    return Access(Principal(user, asker.principal.realm_id))


def _holder(values: Mapping[str, Any], kinds: Sequence[str]) -> Any:
    kinds = [*kinds, "team"] if "team" in values else kinds
    given = [name for name in kinds if values.get(name)]
    if len(given) != 1:
        raise InvalidInput(_("Give exactly one of: %s.") % ", ".join(kinds))
    return Audience(values["audience"]) if given == ["audience"] else values[given[0]]


def _target(access: Access, record: type[Model], values: Mapping[str, Any]) -> Any:
    """Return the `on` argument that the submitted `model` and `key` stand for."""
    label, key = values.get("model"), values.get("key")
    if not label:
        if key not in (None, ""):
            raise InvalidInput(_("A row needs its model."), "model")
        return NOT_GIVEN
    policy = policy_named(label)
    if key is not None and key != "":
        return target_row(access, record, policy, str(key))
    if record is Grant and apps.get_model(label)._meta.concrete_model is not policy.model:
        message = _("%(label)s has no policy of its own, so this would cover all %(things)s. Name that model instead.")
        raise InvalidInput(message % {"label": label, "things": policy.model._meta.verbose_name_plural}, "model")
    return policy.model


@bypass.unenforced
def build_grants(access: Access, values: Mapping[str, Any]) -> list[Grant]:
    """Build a grant from submitted values, or one for each name in `field`.

    `model` is a model's label, and `key` is the primary key of one of its rows.
    """
    on, permission = _target(access, Grant, values), values.get("permission")
    model_or_permission = bool(permission) == (on is NOT_GIVEN)
    permission_with_actions = permission and values.get("actions")
    if not model_or_permission or permission_with_actions:
        raise InvalidInput(_("Give either a model with actions, or a named permission."))
    holder, names = _holder(values, ("user", "group", "role", "audience")), permission or values.get("actions", [])
    where, fields, tenant = values.get("condition"), values.get("field") or None, values.get("tenant")
    if isinstance(holder, str) and not isinstance(holder, Audience):
        holder = role_named(access, holder, on if tenant is None else tenant)
    if isinstance(holder, Role) and tenant is not None and holder.tenant_id == tenant_id(tenant):
        # The role is limited to that tenant already.
        tenant = None
    built = new_records.grants(
        holder, names, on, where, fields, values.get("expires"), True, values.get("note"), tenant
    )
    return _with_known_choices(built, values)


@bypass.unenforced
def build_assignments(access: Access, values: Mapping[str, Any]) -> list[Assignment]:
    """Build an assignment from submitted values, and return it in a list."""
    holder, on = _holder(values, ("user", "group", "audience")), _target(access, Assignment, values)
    role = role_named(access, values["role"], on)
    return new_records.assignments(holder, role, on, values.get("expires"), giving=True, note=values.get("note"))


@bypass.unenforced
def build_restrictions(access: Access, values: Mapping[str, Any]) -> list[Restriction]:
    """Build a restriction from submitted values, and return it in a list."""
    on = _target(access, Restriction, values)
    built = new_records.restrictions(role_named(access, values["role"]), values["actions"], on, values["condition"])
    return _with_known_choices(built, values)


def _with_known_choices(records: list[R], values: Mapping[str, Any]) -> list[R]:
    """Refuse a value that is not among its field's choices, unless it is in `values["stored_condition"]` too."""
    for record in records[:1]:
        policy, condition = record_targets.policy_of(record), record.condition
        if policy is not None and condition != values.get("stored_condition"):
            choice_labels.require_choices(policy, condition)
    return records


@bypass.unenforced
def roles_named(access: Access, slug: str) -> list[Role]:
    """Return the global role with this slug, or else those of the principal's tenants. Another tenant's is missing."""
    engine, roles = engine_of(access), rows_in_write_db(Role)
    if not slug.isprintable():
        return []
    if found := list(roles.filter(NO_TENANT, slug=slug)):
        return found
    own = roles.filter(HAS_TENANT, Q(slug=slug) | Q(slug__startswith=slug + SEPARATOR))
    inside = engine.plan_from_node(held_rows.in_own_realms(engine, registry.get(Role), "view"))
    return [role for role in engine.prefilter(inside, own) if slug in (role.slug, role.short_slug)]


def role_named(access: Access, role: Role | str, near: object = None) -> Role:
    """Return the one role that a slug stands for. Among tenants' roles, that of the row or tenant `near` is meant."""
    if isinstance(role, Role):
        return role
    if len(found := roles_named(access, role)) > 1:
        around = realm_isolation.tenants_around(near)
        found = [each for each in found if each.tenant_id in around] or found
    if len(found) > 1:
        raise several_roles()
    if not found:
        raise InvalidInput(_("There is no such role."), "role")
    return found[0]


def several_roles() -> InvalidInput:
    """Return the error for a short slug that several of the principal's tenants use."""
    return InvalidInput(_("Several tenants have such a role. Send its whole slug, as roles/ shows it."), "role")


@bypass.unenforced
def require_free_slug(role: Role, slug: str) -> None:
    """Raise `InvalidInput` unless the role, which may be unsaved, can have this slug. It names no other tenant's."""
    if role.tenant_id is not None and len(slug) > MAX_SHORT_SLUG:
        raise InvalidInput(_("The slug of a tenant's role may have at most 60 characters."), "slug")
    if role.pk is not None and slug == role.short_slug:
        return
    taken = [slug] if role.tenant_id is None else [slug, slug_in(role.tenant_id, slug)]
    if rows_in_write_db(Role).filter(slug__in=taken).exclude(pk=role.pk).exists():
        raise InvalidInput(_("There is a role with this short name already. Choose another."), "slug")


def field_name_of(error: InvalidInput) -> str:
    """Return the name of the form or serializer field that an error is about; blank for none in particular."""
    return {"on": "model", "fields": "field", "holder": ""}.get(error.argument, error.argument)


@bypass.unenforced
def stored_duplicate(record: Record) -> Any:
    """Return the other stored record that differs from this one only in its actions or note, or None."""
    record.derive()
    return (
        type(record).objects.using(primary_database()).filter(signature=record.signature).exclude(pk=record.pk).first()
    )


def overwrite(record: Record, built: Record) -> None:
    """Copy the content of `built` to a stored record, without saving. Raises `InvalidInput` if that is a duplicate."""
    for field in record._meta.concrete_fields:
        if not field.primary_key and not field.generated and field.name != "from_code":
            setattr(record, field.attname, getattr(built, field.attname))
    if stored_duplicate(record) is not None:
        raise InvalidInput(
            _("Another %(kind)s already says this. Change that one.") % {"kind": record._meta.verbose_name}
        )

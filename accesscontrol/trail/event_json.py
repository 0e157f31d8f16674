"""Builds the `before` and `after` JSON of audit events, which stays readable after all that it names is deleted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC
from hashlib import sha256
from operator import itemgetter
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.contrib.contenttypes.models import ContentType
from django.db.models import Model, QuerySet
from django.utils.crypto import salted_hmac

from accesscontrol.models import Actor, Assignment, ClaimMapping, Grant, Membership, Realm, Restriction, Role
from accesscontrol.models.records import content_type_id, model_of
from accesscontrol.models.row_keys import KEY_COLUMNS, canonical_text
from accesscontrol.models.tenants import TENANT_COLUMNS, TenantId
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.trail import stored_rows, teams
from accesscontrol.trail.places import Place, Target
from accesscontrol.trail.stored_rows import Row
from accesscontrol.trail.teams import TeamId

_LINK_KINDS = {Role: "inclusion", Group: "group membership", Permission: "permission"}
_HOLDER_TYPES: dict[type[Model], str] = {Role: "role", Group: "group"}
#: Do not change: stored events hold digests made with it, so an unchanged subject would look changed.
_SUBJECT_SALT = "accesscontrol.granting.describing"


class State(NamedTuple):
    """An audited row before or after a change, as an event shows it."""

    #: The row or model that the event is about.
    target: Target
    content: dict[str, Any]
    #: The target's tenants and ancestors. None until they have been looked up, or if they could not be.
    place: Place | None = None
    #: The tenant that owns the role or the grant. Nobody outside it may see the event.
    tenant: TenantId | None = None
    #: What the target row is called. Like `place`, it is filled in later.
    name: str | None = None


def _named_as(model: Any) -> Any:
    """Events name a row of a subclass of `Group` as the group that it is."""
    return Group if issubclass(model, Group) else model


def kind_of(model: type[Model]) -> str:
    """Return the `AuditEvent.kind` for an audited model or through model."""
    return stored_rows.KINDS.get(model) or _LINK_KINDS[_named_as(stored_rows.links()[model].related_model)]


class Describer:
    """Turns rows of one model into `State`s when called, with one query for each kind of thing that they name."""

    def __init__(
        self,
        model: type[Model],
        rows: Sequence[Row],
        using: str,
        bits: Mapping[int, str] | None,
        known: Mapping[TeamId, str | None],
    ) -> None:
        """`known` has the names of teams and tenants that have just been deleted."""
        self.model, self.using, self.bits = model, using, bits or {}
        self._names: dict[type[Model], dict[Any, Any]] = defaultdict(dict)
        self._role_tenants: dict[int, TenantId | None] = {}
        self._shared: dict[Any, dict[str, Any]] = {}
        self._shared_columns = itemgetter(
            *{*stored_rows.columns(model)} - {"id", "condition", "realm_id", *KEY_COLUMNS}
        )
        for field in model._meta.concrete_fields:
            if field.is_relation and field.related_model is not ContentType:
                self._load_names(_named_as(field.related_model), {row[field.attname] for row in rows} - {None})
        tenants = {tenant for each in (map(_tenant_in, rows), self._role_tenants.values()) for tenant in each if tenant}
        self._teams = {**known, **teams.names((teams.held_by(rows) | tenants) - known.keys(), using)}

    def _load_names(self, model: Any, keys: set[Any]) -> None:
        for batch_filter in stored_rows.batch_filters(keys - self._names[model].keys()):
            rows = stored_rows.untracked(model, self.using).filter(batch_filter).order_by()
            if model is Permission:
                found = rows.values_list("pk", "content_type_id", "content_type__app_label", "codename")
                self._names[model].update({pk: (type_id, f"{app}.{name}") for pk, type_id, app, name in found})
            elif model is Role:
                for role in rows.values("pk", "slug", *TENANT_COLUMNS):
                    self._names[Role][role["pk"]], self._role_tenants[role["pk"]] = role["slug"], _tenant_in(role)
            elif model in (Realm, Actor, Group):
                self._names[model].update(rows.values_list("pk", "name" if model is Group else "slug"))
            else:
                self._names[model].update(_usernames(rows))

    def __call__(self, row: Row) -> State:
        if self.model is Role:
            content = {name: row[name] for name in ("slug", "name", "description")}
            return self._owned(self._target(Role, row["id"]), content, _tenant_in(row))
        if self.model is Realm:
            return self._realm(row)
        if self.model is Actor:
            return self._in_realm(row, {name: row[name] for name in ("slug", "public", "client_id")})
        if self.model is ClaimMapping:
            content = {name: row[name] for name in ("claim", "value", "everywhere")}
            return self._in_realm(row, content | {"role": self._names[Role].get(row["role_id"])})
        if self.model is Membership:
            return self._membership(row)
        return self._record(row) if self.model in (Grant, Assignment, Restriction) else self._link(row)

    def _target(self, model: type[Model], key: int | None) -> Target:
        return (content_type_id(model, self.using), key, None, None)

    def _owned(self, target: Target, content: dict[str, Any], tenant: TenantId | None) -> State:
        if tenant is not None:
            content["tenant"] = teams.as_reference(tenant, self._teams.get(tenant), self.using)
        return State(target, content, tenant=tenant)

    def _realm(self, row: Row) -> State:
        content = {name: row[name] for name in ("slug", "name", "issuer", "audience", "jwks_url", "create_users")}
        # Someone may have pasted a private key.
        content["public_key_digest"] = sha256(key.encode()).hexdigest()[:16] if (key := row["public_key"]) else None
        return State(self._target(Realm, row["id"]), content)

    def _in_realm(self, row: Row, content: dict[str, Any]) -> State:
        """A public actor has no realm, so its events are about no row."""
        key = row["realm_id"]
        target = self._target(self.model if key is None else Realm, key)
        return State(target, content | {"realm": self._names[Realm].get(key)})

    def _holder(self, model: Any, key: Any) -> dict[str, Any]:
        return {"type": _HOLDER_TYPES.get(model, "user"), "id": _json_key(key), "name": self._names[model].get(key)}

    def _membership(self, row: Row) -> State:
        # The subject is a protected field, so the trail shows only that it changed.
        digest = row["subject"] and salted_hmac(_SUBJECT_SALT, row["subject"], algorithm="sha256").hexdigest()[:16]
        content = {
            "holder": self._holder(get_user_model(), row["user_id"]),
            "realm": self._names[Realm].get(row["realm_id"]),
            "actor": self._names[Actor].get(row["actor_id"]),
            "subject_digest": digest or None,
        }
        return State(self._target(Realm, row["realm_id"]), content)

    def _link(self, row: Row) -> State:
        owner, other = stored_rows.ends(self.model)
        key, name = row[other.attname], self._names[_named_as(other.related_model)].get(row[other.attname])
        holder = self._holder(owner.related_model, row[owner.attname])
        if other.related_model is Role:
            tenant = self._role_tenants.get(row[owner.attname]) or self._role_tenants.get(key)
            content = {"role": holder["name"], "includes": name}
            return self._owned(self._target(Role, row[owner.attname]), content, tenant)
        if issubclass(other.related_model, Group):
            return State(self._target(Group, key), {"holder": holder, "group": name})
        type_id, permission = name or (None, None)
        return State((type_id, None, None, None), {"holder": holder, "permission": permission})

    def _record(self, row: Row) -> State:
        # The records of a bulk call differ in their row alone, so the rest is described once.
        shared_values = self._shared_columns(row)
        if (shared := self._shared.get(shared_values)) is None:
            shared = self._shared[shared_values] = self._shared_content(row)
        content, keys = dict(shared), [row.get(name) for name in KEY_COLUMNS]
        if "condition" in row:
            content["condition"] = row["condition"]
        if "key_int" in row:
            content["row"] = _json_key(next((key for key in keys if key is not None), None))
        if row.get("realm_id") is not None:
            content["realm"] = self._names[Realm].get(row["realm_id"])
        target, tenant = (row["content_type_id"], *keys), _tenant_in(row) or self._role_tenants.get(row["role_id"])
        if tenant is None or content.get("row") is not None:
            # A row may lie in a second tenant too, whose auditors must not read the name of this one.
            return State(target, content, None, tenant)
        return self._owned(target, content, tenant)

    def _shared_content(self, row: Row) -> dict[str, Any]:
        key = row["content_type_id"]
        content_type = None if key is None else ContentType.objects.db_manager(self.using).get_for_id(key)
        content: dict[str, Any] = {"model": content_type and f"{content_type.app_label}.{content_type.model}"}
        if self.model is not Restriction:
            content["holder"] = self._holder_of_record(row)
            expires = row["expires"]
            content["expires"] = expires and (expires.astimezone(UTC) if expires.tzinfo else expires).isoformat()
            if row["note"]:
                content["note"] = row["note"]
        if self.model is Grant:
            content |= {"permission": row["permission"] or None, "field": row["field"] or None}
            content["from_code"] = row["from_code"]
        else:
            content["role"] = self._names[Role].get(row["role_id"])
        if self.model is not Assignment:
            content["actions"] = self._actions(content_type and model_of(key, self.using), row["mask"])
        return content

    def _holder_of_record(self, row: Row) -> dict[str, Any]:
        for model, column in ((get_user_model(), "user_id"), (Group, "group_id")):
            if row[column] is not None:
                return self._holder(model, row[column])
        for team in teams.held_by([row]):
            return teams.as_holder(team, self._teams.get(team), self.using)
        audience = str(row["audience"])
        return {"type": audience, "id": None, "name": audience} if audience else self._holder(Role, row["role_id"])

    def _actions(self, model: Any, mask: int) -> list[str]:
        policy = None if model is None else registry.find(model)
        names = {**({bit: name for name, bit in policy.bits.items()} if policy else {}), **self.bits}
        return [names.get(1 << shift, f"bit {1 << shift}") for shift in range(mask.bit_length()) if mask >> shift & 1]


def _tenant_in(row: Row) -> TenantId | None:
    return None if row.get("tenant_type_id") is None else (row["tenant_type_id"], str(row["tenant_key"]))


def _usernames(users: QuerySet[Any]) -> dict[Any, str]:
    return {pk: str(name) for pk, name in users.values_list("pk", getattr(get_user_model(), "USERNAME_FIELD", "pk"))}


def user_holders(keys: Iterable[Any], using: str) -> dict[Any, dict[str, Any]]:
    """Return the `holder` for each of these users who exists, by their key as `get_prep_value` gives it."""
    model = get_user_model()
    users, prepare = stored_rows.untracked(model, using).order_by(), base_field(model._meta.pk).get_prep_value
    return {
        prepare(key): {"type": "user", "id": _json_key(key), "name": name}
        for batch_filter in stored_rows.batch_filters(keys)
        for key, name in _usernames(users.filter(batch_filter)).items()
    }


def _json_key(key: Any) -> Any:
    return key if key is None or isinstance(key, int | str) else canonical_text(key)

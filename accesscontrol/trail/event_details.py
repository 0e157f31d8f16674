"""Turns stored rows into JSON that can be read after all that they name is gone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC
from operator import itemgetter
from typing import Any, NamedTuple

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.contrib.contenttypes.models import ContentType
from django.utils.crypto import salted_hmac

from accesscontrol.models import Actor, Assignment, Grant, Membership, Realm, Restriction, Role
from accesscontrol.models.records import content_type_id, model_of
from accesscontrol.models.row_keys import KEY_COLUMNS, spell
from accesscontrol.policy.registry import registry
from accesscontrol.trail import snapshots
from accesscontrol.trail.places import Place
from accesscontrol.trail.snapshots import Row

_LINK_KINDS = {Role: "inclusion", Group: "group membership", Permission: "permission"}
#: Stored events hold digests made with it. With another, an unchanged subject would look changed.
_SUBJECT_SALT = "accesscontrol.granting.describing"


class State(NamedTuple):
    """A row at one moment."""

    #: A content type's key, and the three key columns.
    target: tuple[Any, ...]
    content: dict[str, Any]
    #: Where the target stood, once that has been looked up and if it could be.
    place: Place | None = None


def kind_of(model: Any) -> str:
    return snapshots.KINDS.get(model) or _LINK_KINDS[snapshots.links()[model].related_model]


class Describer:
    """Describes these rows of one model, with one query for each kind of thing that they name."""

    def __init__(self, model: Any, rows: Sequence[Row], using: str, bits: Mapping[int, str] | None = None) -> None:
        self.model, self.using, self.bits = model, using, bits or {}
        self._names: dict[Any, dict[Any, Any]] = defaultdict(dict)
        self._shared: dict[Any, dict[str, Any]] = {}
        self._likeness = itemgetter(*{*snapshots.columns(model)} - {"id", "condition", "realm_id", *KEY_COLUMNS})
        for field in model._meta.concrete_fields:
            if field.is_relation and field.related_model is not ContentType:
                self._load(field.related_model, {row[field.attname] for row in rows} - {None})

    def _load(self, model: Any, keys: set[Any]) -> None:
        for some in snapshots.among(keys - self._names[model].keys()):
            rows = snapshots.plain(model, self.using).filter(some).order_by()
            if model is Permission:
                found = rows.values_list("pk", "content_type_id", "content_type__app_label", "codename")
                self._names[model].update({pk: (kind, f"{app}.{name}") for pk, kind, app, name in found})
            elif model in (Role, Realm, Actor, Group):
                self._names[model].update(rows.values_list("pk", "name" if model is Group else "slug"))
            else:
                found = rows.values_list("pk", getattr(get_user_model(), "USERNAME_FIELD", "pk"))
                self._names[model].update({pk: str(name) for pk, name in found})

    def __call__(self, row: Row) -> State:
        if self.model is Role:
            return State(self._on(Role, row["id"]), {name: row[name] for name in ("slug", "name", "description")})
        if self.model is Membership:
            return self._membership(row)
        return self._record(row) if self.model in (Grant, Assignment, Restriction) else self._link(row)

    def _on(self, model: Any, key: int) -> tuple[Any, ...]:
        return (content_type_id(model, self.using), key, None, None)

    def _holder(self, model: Any, key: Any) -> dict[str, Any]:
        kind = "role" if model is Role else "group" if model is Group else "user"
        return {"type": kind, "id": _plain(key), "name": self._names[model].get(key)}

    def _membership(self, row: Row) -> State:
        # The subject is a protected field, so the trail shows only that it changed.
        digest = row["subject"] and salted_hmac(_SUBJECT_SALT, row["subject"], algorithm="sha256").hexdigest()[:16]
        content = {
            "holder": self._holder(get_user_model(), row["user_id"]),
            "realm": self._names[Realm].get(row["realm_id"]),
            "actor": self._names[Actor].get(row["actor_id"]),
            "subject_digest": digest or None,
        }
        return State(self._on(Realm, row["realm_id"]), content)

    def _link(self, row: Row) -> State:
        owner, other = snapshots.ends(self.model)
        key, name = row[other.attname], self._names[other.related_model].get(row[other.attname])
        holder = self._holder(owner.related_model, row[owner.attname])
        if other.related_model is Role:
            return State(self._on(Role, row[owner.attname]), {"role": holder["name"], "includes": name})
        if other.related_model is Group:
            return State(self._on(Group, key), {"holder": holder, "group": name})
        kind, permission = name or (None, None)
        return State((kind, None, None, None), {"holder": holder, "permission": permission})

    def _record(self, row: Row) -> State:
        # The records of a bulk call differ in their row alone.
        likeness = self._likeness(row)
        if (shared := self._shared.get(likeness)) is None:
            shared = self._shared[likeness] = self._common(row)
        content, keys = dict(shared), [row.get(name) for name in KEY_COLUMNS]
        if "condition" in row:
            content["condition"] = row["condition"]
        if "key_int" in row:
            content["row"] = _plain(next((key for key in keys if key is not None), None))
        if row.get("realm_id") is not None:
            content["realm"] = self._names[Realm].get(row["realm_id"])
        return State((row["content_type_id"], *keys), content)

    def _common(self, row: Row) -> dict[str, Any]:
        key = row["content_type_id"]
        kind = None if key is None else ContentType.objects.db_manager(self.using).get_for_id(key)
        content: dict[str, Any] = {"model": kind and f"{kind.app_label}.{kind.model}"}
        if self.model is not Restriction:
            holders = [(get_user_model(), row["user_id"]), (Group, row["group_id"]), (Role, row["role_id"])]
            named = (self._holder(model, pk) for model, pk in holders if pk is not None)
            audience = str(row["audience"])
            content["holder"] = {"type": audience, "id": None, "name": audience} if audience else next(named)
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
            content["actions"] = self._actions(kind and model_of(key, self.using), row["mask"])
        return content

    def _actions(self, model: Any, mask: int) -> list[str]:
        policy = None if model is None else registry.find(model)
        names = {**({bit: name for name, bit in policy.bits.items()} if policy else {}), **self.bits}
        return [names.get(1 << place, f"bit {1 << place}") for place in range(mask.bit_length()) if mask >> place & 1]


def _plain(key: Any) -> Any:
    return key if key is None or isinstance(key, int | str) else spell(key)

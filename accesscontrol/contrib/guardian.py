"""Turns django-guardian's object permissions into grants. Guardian's own tables are only read."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from django.apps import apps
from django.contrib.auth.models import Permission
from django.db import router
from django.db.models import IntegerField, Value

from accesscontrol.contrib.guardian_forecast import Forecast, Question, name_of, reads_grants
from accesscontrol.exceptions import ConfigurationError, InvalidInput
from accesscontrol.granting import arguments, storage, user_input
from accesscontrol.models import Grant
from accesscontrol.models.records import content_type_id
from accesscontrol.models.row_keys import MAX_KEY_LENGTH, key_column, to_stored
from accesscontrol.policy.actions import BUILT_IN
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry


@dataclass(frozen=True)
class Table:
    """One of guardian's tables: for users or groups, with generic or direct keys."""

    model: Any
    holder: str

    @property
    def rows(self) -> Any:
        """The table's rows, from the database that it is written to, in order of key."""
        # The manager that guardian reads, which may leave out revoked or expired rows.
        return self.model.objects.using(router.db_for_write(self.model)).order_by("pk")

    def require_importable(self, permission: Permission, kind: int | None) -> None:
        """Raise `InvalidInput` if guardian ignores this table's rows for the permission, or their holders are not ours.

        `kind` is the content type of a row with a generic key, and None for a direct one.
        """
        model, name = permission.content_type.model_class(), self.holder.removesuffix("_id")
        asked_as = import_module("guardian.ctypes").get_content_type(model).pk
        if asked_as != permission.content_type_id or kind not in (None, asked_as):
            raise InvalidInput("guardian ignores it, since it is set on a row of another content type")
        if getattr(import_module("guardian.utils"), f"get_{name}_obj_perms_model")(model) is not self.model:
            raise InvalidInput(f"guardian ignores it, since it does not read {self.model._meta.label} for this model")
        records: list[Any] = [self.model, Grant]
        theirs, ours = (base_field(each._meta.get_field(name)) for each in records)
        if theirs is not ours:
            raise InvalidInput(f"its holder is not named by the key of {ours.model._meta.label}")

    def batches(self, size: int) -> Iterator[list[tuple[Any, ...]]]:
        """Yield lists of (own key, holder, permission, key of the row, its content type if generic).

        They are paged by key rather than by offset, to stay quick.
        """
        generic = any(each.name == "object_pk" for each in self.model._meta.concrete_fields)
        target = ("object_pk", "content_type_id") if generic else ("content_object__pk", Value(None, IntegerField()))
        rows = self.rows.values_list("pk", self.holder, "permission_id", *target)
        batch = list(rows[:size])
        while batch:
            yield batch
            batch = list(rows.filter(pk__gt=batch[-1][0])[:size])


def tables() -> list[Table]:
    """All of guardian's tables, a project's own included. Raises `ConfigurationError` if guardian is not installed."""
    if not apps.is_installed("guardian"):
        raise ConfigurationError("guardian is not in INSTALLED_APPS. Keep it there until the import is done.")
    bases = import_module("guardian.models")
    kinds = [(bases.UserObjectPermissionBase, "user_id"), (bases.GroupObjectPermissionBase, "group_id")]
    concrete = [model for model in apps.get_models() if not model._meta.proxy]
    return [Table(model, holder) for model in concrete for base, holder in kinds if issubclass(model, base)]


@dataclass
class Import:
    """One run of the import, with the counts and warnings for its report."""

    #: `app.codename` to action, for permissions that are not named `action_model`.
    renamed: Mapping[str, str]
    dry_run: bool
    #: Counts of guardian's rows: by permission, and by permission and why it could not be mapped.
    imported: Counter[str] = field(default_factory=Counter)
    skipped: Counter[tuple[str, str]] = field(default_factory=Counter)
    #: About permissions that are imported, but will not give exactly the access that they gave in guardian.
    warnings: set[str] = field(default_factory=set)
    #: Only a dry run fills it.
    forecast: Forecast = field(default_factory=Forecast)

    def __post_init__(self) -> None:
        self._permissions = (
            Permission.objects.using(router.db_for_write(Permission)).select_related("content_type").in_bulk()
        )
        self._codenames = {(each.content_type_id, each.codename) for each in self._permissions.values()}
        for name, action in self.renamed.items():
            models: list[Any] = [
                each.content_type.model_class() for each in self._permissions.values() if name_of(each) == name
            ]
            if not models:
                raise ConfigurationError(f"There is no permission {name!r}. Spell it as app_label.codename.")
            for model in models:
                registry.get(model).bit(action)

    def import_batch(self, table: Table, batch: list[tuple[Any, ...]]) -> None:
        """Store the grants for one batch from `Table.batches`, unless this is a dry run, and update the counts."""
        by_permission = defaultdict(list)
        for _, holder, permission, key, kind in batch:
            by_permission[permission, kind].append((holder, key))
        masks: dict[tuple[BoundPolicy, Any, Any], int] = defaultdict(int)
        for (pk, kind), pairs in by_permission.items():
            permission = self._permissions[pk]
            try:
                policy, action = self._action(permission)
                table.require_importable(permission, kind)
            except InvalidInput as error:
                self.skipped[name_of(permission), str(error)] += len(pairs)
                self._foresee(table, permission, kind, None, pairs)
                continue
            found = self._with_existing_rows(permission, policy, pairs)
            self._foresee(table, permission, kind, (policy, action), found)
            for holder, key in found:
                masks[policy, holder, key] |= policy.bit(action)
            self._warn(policy, action)
        if not self.dry_run:
            storage.add(
                [
                    Grant(
                        mask=mask,
                        content_type_id=content_type_id(policy.model),
                        **{table.holder: holder, key_column(policy.key): key},
                    )
                    for (policy, holder, key), mask in masks.items()
                ]
            )

    def _foresee(
        self, table: Table, permission: Any, kind: int | None, question: Question | None, pairs: list[tuple[Any, Any]]
    ) -> None:
        """Tell the forecast of these (holder, key) pairs, unless guardian ignores them too."""
        if self.dry_run and permission.content_type.model_class() is not None:
            with suppress(InvalidInput):
                table.require_importable(permission, kind)
                self.forecast.add(permission, question, (((table.holder, holder), key) for holder, key in pairs))

    def _action(self, permission: Any) -> tuple[BoundPolicy, str]:
        """The policy and the action that a permission becomes. Raises `InvalidInput`, with the reason, if none."""
        model = permission.content_type.model_class()
        if (policy := model and registry.find(model)) is None:
            raise InvalidInput("its model has no policy")
        arguments.require_row_grants_allowed(policy)
        if (mapped := self.renamed.get(name_of(permission))) is not None:
            return policy, mapped
        suffix = f"_{permission.content_type.model}"
        if (action := permission.codename.removesuffix(suffix)) not in policy.bits:
            raise InvalidInput("the policy has no such action; declare it, or use --map")
        # The cases below would give more access than they did in guardian, so they need an explicit --map.
        if model is not policy.model:
            raise InvalidInput(f"it would open the row as {policy.label} too; use --map if that is meant")
        if action == "share":
            raise InvalidInput("'share' lets its holders give access to others; use --map if that is meant")
        lacks_suffix = action == permission.codename
        has_suffixed_twin = action in BUILT_IN or (permission.content_type_id, action + suffix) in self._codenames
        if lacks_suffix and has_suffixed_twin:
            raise InvalidInput(f"it would become the same action as {action}{suffix}; use --map")
        return policy, action

    def _with_existing_rows(
        self, permission: Any, policy: BoundPolicy, pairs: list[tuple[Any, Any]]
    ) -> list[tuple[Any, Any]]:
        """The (holder, key) pairs whose row exists, with the key as we store it. Counts each as imported or skipped.

        Guardian leaves its permissions behind when a row is deleted.
        """
        model = permission.content_type.model_class()
        parsed = {key: value for _, key in pairs if (value := user_input.key_or_none(model, key)) is not None}
        rows = model._base_manager.using(router.db_for_write(model)).filter(pk__in=set(parsed.values()))
        stored = {
            to_stored(model._meta.pk, pk): to_stored(policy.key, key)
            for pk, key in rows.values_list("pk", policy.key.attname)
        }
        found = []
        for holder, given in pairs:
            key = stored.get(to_stored(model._meta.pk, parsed[given])) if given in parsed else None
            if key is None or len(str(key)) > MAX_KEY_LENGTH:
                self.skipped[
                    name_of(permission), "its row does not exist" if key is None else "its row's key is too long"
                ] += 1
            else:
                self.imported[name_of(permission)] += 1
                found.append((holder, key))
        return found

    def _warn(self, policy: BoundPolicy, action: str) -> None:
        for child in apps.get_models():
            if child._meta.concrete_model is not policy.model and registry.find(child) is policy:
                self.warnings.add(
                    f"{policy.label}: a grant also opens the row as {child._meta.label}, unless that has a policy."
                )
        if not reads_grants(policy, action):
            self.warnings.add(
                f"{policy.label}: the rule for {action!r} has no granted(). Add it, or these grants give nothing."
            )

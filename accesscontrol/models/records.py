"""The abstract bases of records (grants, assignments and restrictions), and helpers for their content types."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from hashlib import sha256
from typing import Any, ClassVar, Self, TypeVar

from django.conf import settings
from django.contrib.auth.models import Group
from django.contrib.contenttypes.models import ContentType
from django.db import models, router, transaction
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass, internals
from accesscontrol.models import holders, row_keys
from accesscontrol.models.change_tracking import Tracked, TrackedQuerySet
from accesscontrol.models.fields import ExactTextField, cascade
from accesscontrol.models.fixtures import Dependencies, Portable
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.realms import Realm
from accesscontrol.models.tenants import TENANT_COLUMNS
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import key_aliases

R = TypeVar("R", bound="Record")
T = TypeVar("T", bound=models.Model)

MAX_NOTE = 255

#: Set while a data migration changes the records of another database than the usual one.
migrated_database: ContextVar[str | None] = ContextVar("accesscontrol.migrated_database", default=None)


def primary_database() -> str:
    """The alias of the database that our tables are written to, which unlike a replica is always current."""
    return migrated_database.get() or router.db_for_write(Realm)


def content_type_id(model: type[models.Model], using: str | None = None) -> int:
    """The key of the model's content type. In a migration, it follows the name that the database has for the model."""
    using, meta = using or primary_database(), (model._meta.concrete_model or model)._meta
    if meta.app_label != Realm._meta.app_label and missing_columns.running_migration():
        return int(model_names.content_type_before(model, model_names.pending(using), using).pk)
    # Asking the manager copies it first, which adds up over the records of a bulk grant.
    cached = internals.cached_content_types(using).get((meta.app_label, meta.model_name))
    return int((cached or ContentType.objects.db_manager(using).get_for_model(model)).pk)


def model_of(content_type: int, using: str | None = None) -> type[models.Model] | None:
    """The model behind a content type's key, or None if the code no longer has it."""
    using = using or primary_database()
    kind = ContentType.objects.db_manager(using).get_for_id(content_type)
    if kind.app_label != Realm._meta.app_label and missing_columns.running_migration():
        with suppress(LookupError):
            return model_names.current_model((kind.app_label, kind.model), using)
    return kind.model_class()


_encoder = json.JSONEncoder(sort_keys=True, default=row_keys.canonical_text)


def signature_of(identity: Iterable[Any]) -> str:
    """The hash of a record's `IDENTITY` values, which is stored in its unique `signature` column."""
    return sha256(_encoder.encode(list(identity)).encode()).hexdigest()


class RecordQuerySet(TrackedQuerySet[R]):
    """Keeps the derived columns, such as `signature`, right in `bulk_create()` and `update()`, which skip `save()`."""

    def get_by_natural_key(self, signature: str) -> R:
        return self.get(signature=signature)

    def bulk_create(self, objs: Iterable[R], *args: Any, **kwargs: Any) -> list[R]:
        records = list(objs)
        for record in records:
            record.derive(self._write_alias())
        return super().bulk_create(records, *args, **kwargs)

    def update(self, **kwargs: Any) -> int:
        touched = {getattr(self.model._meta.get_field(name), "attname", name) for name in kwargs}
        if not touched & {*self.model.IDENTITY, *HOLDER_COLUMNS, *TENANT_COLUMNS, "signature", "realm_id"}:
            return super().update(**kwargs)
        using = self._write_alias()
        with transaction.atomic(using=using):
            affected = list(self.using(using).values_list("pk", flat=True))
            count = super().update(**kwargs)
            self._derive(affected, using)
        return count

    def _derive(self, pks: list[int], using: str) -> None:
        _derive_stored(self.model, pks, using)


@bypass.unenforced
def _derive_stored(model: type[R], pks: list[int], using: str) -> None:
    """Recompute and save the derived columns of these stored records."""
    plain = models.QuerySet[R](model, using=using)
    records = list(plain.in_bulk(pks).values())
    for record in records:
        record.derive(using)
    plain.bulk_update(records, model.DERIVED, batch_size=500)


class Record(Tracked, Portable):
    """A row that exists once for each combination of its `IDENTITY` columns.

    Several of those columns may be NULL, which no portable unique constraint compares, so their hash is
    the unique column.
    """

    IDENTITY: ClassVar[tuple[str, ...]]
    DERIVED: ClassVar[tuple[str, ...]] = ("signature",)

    signature = ExactTextField(max_length=64, unique=True, editable=False, serialize=False)
    # Marks the rows that one bulk call inserted, which not every database can report.
    batch = models.BigIntegerField(null=True, blank=True, editable=False, serialize=False)

    objects: ClassVar[models.Manager[Self]] = RecordQuerySet.as_manager()

    class Meta:
        abstract = True

    def save(self, **kwargs: Any) -> None:
        if kwargs.get("update_fields") is None and self.get_deferred_fields() <= {"reach"}:
            super().save(**kwargs)
            return
        # A partial save derives from the stored row, since the instance may hold changes that are not being saved.
        using = kwargs.get("using") or router.db_for_write(type(self), instance=self)
        with transaction.atomic(using=using):
            super().save(**kwargs)
            _derive_stored(type(self), [self.pk], using)

    def natural_key(self) -> tuple[str]:
        """The signature as this database would have it. The loader asks after it has resolved the relations."""
        self.note_natural_load()
        self.derive(self._state.db)
        return (self.signature,)

    natural_key.dependencies = Dependencies()  # type: ignore[attr-defined]  # Django's convention

    @classmethod
    def clashing(cls, rows: Sequence[Any]) -> models.Q:
        return models.Q(signature__in=[row.signature for row in rows])

    def derive(self, using: str | None = None) -> None:
        """Set the columns that follow from the others. A pre_save receiver calls it, so fixtures get it too."""
        # A tenant counts only where there is one, so that other records keep the signatures that are stored.
        tenant = getattr(self, "tenant_id", None) or ()
        self.signature = signature_of([*(getattr(self, name) for name in self.IDENTITY), *tenant])


class Targeted(models.Model):
    """An abstract model that points at a target: a model, and perhaps one row of it."""

    content_type = models.ForeignKey(
        ContentType, cascade, verbose_name=_("model"), null=True, blank=True, related_name="+"
    )
    key_int = models.BigIntegerField(null=True, blank=True, editable=False)
    key_uuid = models.UUIDField(null=True, blank=True, editable=False)
    key_text = ExactTextField(max_length=row_keys.MAX_KEY_LENGTH, null=True, blank=True, editable=False)

    class Meta:
        abstract = True

    @property
    def target_model(self) -> type[models.Model] | None:
        return None if self.content_type_id is None else model_of(self.content_type_id)

    @property
    def key(self) -> Any:
        """The key of the target row as it is stored, or None."""
        return next((value for name in row_keys.KEY_COLUMNS if (value := getattr(self, name)) is not None), None)


class Held(Record, Targeted):
    """The abstract base of grants and assignments: a record that has a holder, a target and perhaps an expiry."""

    DERIVED = ("signature", "holder_key", "realm", "key_int")

    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        cascade,
        verbose_name=_("user"),
        null=True,
        blank=True,
        related_name="access_%(class)ss",
    )
    group = models.ForeignKey(
        "auth.Group", cascade, verbose_name=_("group"), null=True, blank=True, related_name="access_%(class)ss"
    )
    # A row of a model whose policy has `members`.
    team_type = models.ForeignKey(
        ContentType, cascade, verbose_name=_("kind of team"), null=True, blank=True, editable=False, related_name="+"
    )
    team_key = ExactTextField(_("team"), max_length=row_keys.MAX_KEY_LENGTH, null=True, blank=True, editable=False)
    audience = models.CharField(_("audience"), max_length=10, choices=holders.Audience, blank=True)
    holder_key = ExactTextField(max_length=holders.MAX_HOLDER_KEY, editable=False, serialize=False)
    # Repeats key_int when the target is a realm, so that a fixture finds the realm by its slug.
    realm = models.ForeignKey(Realm, cascade, null=True, blank=True, editable=False, related_name="+")
    expires = models.DateTimeField(_("expires"), null=True, blank=True)
    note = models.CharField(_("note"), max_length=MAX_NOTE, blank=True, default="", db_default="")

    #: What `str()` calls the team, where that has been loaded in bulk or must not be named.
    team_name: str | None = None

    class Meta:
        abstract = True

    def validate_constraints(self, exclude: Collection[str] | None = None) -> None:
        """No form has the team's columns, and leaving them out would skip the check for exactly one holder."""
        super().validate_constraints(set(exclude or ()) - {"team_type", "team_key"})

    @property
    def holder(self) -> Any:
        """The user, group, team, role or audience. None for a team that is gone."""
        if self.team_type_id is not None:
            return self.team
        if user_or_group := self.user or self.group:
            return user_or_group
        if self.audience:
            return holders.Audience(self.audience)
        return getattr(self, "role")  # noqa: B009 - both subclasses have it

    @property
    def holder_name(self) -> str:
        return str(self.team_name or (holders.Audience(self.audience).label if self.audience else self.holder))

    @property
    def team(self) -> models.Model | None:
        """The team that holds the record, if any. It costs a query."""
        if self.team_type_id is None or (model := model_of(self.team_type_id)) is None:
            return None
        keys = row_keys.all_from_text(model._meta.pk, [self.team_key or ""])
        return model._base_manager.using(router.db_for_write(model)).filter(pk__in=keys).first()

    def derive(self, using: str | None = None) -> None:
        # A value given as text must give the same signature as the value that the database will return.
        for name in ("key_int", "key_uuid", "expires", "group_id", "role_id", "content_type_id", "team_type_id"):
            if isinstance(value := getattr(self, name), str):
                column: Any = self._meta.get_field(name)
                setattr(self, name, column.to_python(value))
        self.holder_key = holder_key_of({name: getattr(self, name) for name in HOLDER_COLUMNS})
        has_key = self.key_int is not None or self.realm_id is not None
        is_on_realm = has_key and self.content_type_id == content_type_id(Realm, using)
        if not is_on_realm:
            self.realm_id = None
        elif self._state.adding and self.realm_id is not None:
            self.key_int = self.realm_id
        else:
            self.realm_id = self.key_int
        super().derive(using)


HOLDER_COLUMNS = ("user_id", "group_id", "audience", "role_id", "team_type_id", "team_key")


def holder_key_of(columns: Mapping[str, Any]) -> str:
    """The `holder_key` for a record with these values in its `HOLDER_COLUMNS`."""
    if columns.get("user_id") is not None:
        return holders.user_key(columns["user_id"])
    if columns.get("group_id") is not None:
        return f"{holders.GROUP}{columns['group_id']}"
    if columns.get("team_type_id") is not None:
        return holders.team_holder_key(columns["team_type_id"], str(columns.get("team_key")))
    return str(columns.get("audience") or f"{holders.ROLE}{columns.get('role_id')}")


def team_columns(policy: BoundPolicy, key: Any) -> dict[str, Any]:
    """The holder columns for the row of a policy with `members`, whose key is as `get_prep_value` gives it."""
    if Group._meta.pk in key_aliases(policy.model):
        return {"group_id": key}
    return {"team_type_id": content_type_id(policy.model), "team_key": row_keys.canonical_text(key)}


def team_key(policy: BoundPolicy, key: Any) -> str:
    """The `holder_key` of such a row."""
    return holder_key_of(team_columns(policy, key))


def team_keys(policy: BoundPolicy, keys: Iterable[Any]) -> dict[Any, str]:
    """`team_key` for each of many rows, by their keys."""
    if Group._meta.pk in key_aliases(policy.model):
        return {key: team_key(policy, key) for key in keys}
    kind = content_type_id(policy.model)
    return {key: holders.team_holder_key(kind, row_keys.canonical_text(key)) for key in keys}


def has_teams(policy: BoundPolicy) -> bool:
    """Whether records can name the policy's rows in `team_type` and `team_key`. A group has a column of its own."""
    return policy.team is policy and Group._meta.pk not in key_aliases(policy.model)


def team_holder_keys(policy: BoundPolicy, keys: Iterable[Any]) -> list[str]:
    """The `holder_key` of each of the policy's rows with these stored keys; none unless it `has_teams`."""
    if not has_teams(policy):
        return []
    type_id = content_type_id(policy.model)
    return [holders.team_holder_key(type_id, row_keys.canonical_text(key)) for key in keys]


def unsaved_record_on(record: type[T], policy: BoundPolicy, row: models.Model | None) -> T:
    """Build an unsaved record whose target is `row`, or with None the whole model.

    Checking access to it answers for all the records of that class on that target.
    """
    key = (
        {}
        if row is None
        else {row_keys.key_column(policy.key): row_keys.to_stored(policy.key, getattr(row, policy.key.attname))}
    )
    return record(content_type_id=content_type_id(policy.model), **key)

"""Keeps records pointing at the right rows through `dumpdata --natural-primary`, after which rows get new keys.

Django translates foreign keys only, but a record also holds keys in plain columns and in its condition. So each record
is dumped with the natural keys of the rows that it names. If it is loaded without a primary key of its own, it looks
those rows up in the database that it is loaded into.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from django.apps import apps
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.core.serializers.base import DeserializationError
from django.db import models, router
from django.db.backends.base.base import BaseDatabaseWrapper
from django.utils.translation import gettext as _

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models import row_keys
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.paths import lookup_path
from accesscontrol.policy.registry import registry

if TYPE_CHECKING:
    _TextField = models.TextField[Any, Any]
else:
    _TextField = models.TextField

#: Takes a model and a key. Gives the key to use in its place, or None if the row was gone when it was dumped.
Translate = Callable[[type[models.Model], Any], Any]
#: The rows that a record names by two columns: `…_type_id`, and the key as text in `…_key`.
_NAMED_BY_TEXT = ("team", "tenant")


class _Loaded(str):
    """The value of `natural_keys` as read from a fixture. Django's loader builds two instances that share it."""

    #: The record came without a primary key, so the rows that it names did too, and their keys must be looked up.
    natural = False


class NaturalKeysField(_TextField):
    """A field without a column, which puts the natural keys of the rows that a record names into fixtures.

    Migrations import it by name.
    """

    def get_attname_column(self) -> tuple[str, None]:
        return self.name, None

    def db_type(self, connection: BaseDatabaseWrapper) -> None:
        return None

    def contribute_to_class(self, cls: type[models.Model], name: str, private_only: bool = False) -> None:
        super().contribute_to_class(cls, name, private_only)
        setattr(cls, name, "")

    def get_lookup(self, lookup_name: str) -> None:
        return None

    def to_python(self, value: Any) -> str:
        return _Loaded(value or "")

    def value_to_string(self, obj: models.Model) -> str:
        return json.dumps(_natural_keys_of(obj), default=str) if isinstance(obj, Portable) else ""


class Dependencies:
    """For `natural_key.dependencies`: dumpdata puts records after every row that they could name by natural key."""

    def __iter__(self) -> Iterator[str]:
        for model in apps.get_models():
            if hasattr(model, "natural_key") and not _is_dumped_last(model) and not _depends_on_records(model):
                yield model._meta.label_lower


def _is_dumped_last(model: Any) -> bool:
    return issubclass(model, Portable) and model.IS_DUMPED_LAST


def _depends_on_records(model: type[models.Model]) -> bool:
    return any(field.related_model and _is_dumped_last(field.related_model) for field in model._meta.fields)


def database_of_targets(model: type[models.Model], using: str) -> str:
    """The alias of the database that holds the rows of `model` which records in the database `using` refer to."""
    home = router.db_for_write(model)
    return using if home == router.db_for_write(apps.get_model("accesscontrol.Realm")) else home


class Portable(models.Model):
    """An abstract model whose references to other rows survive a fixture with natural primary keys.

    A subclass names rows by key: in its foreign keys, its key columns, its team or tenant, or its condition.
    """

    #: Whether it could name a row of any model.
    IS_DUMPED_LAST = True

    natural_keys = NaturalKeysField(blank=True, editable=False)

    class Meta:
        abstract = True

    def note_natural_load(self) -> None:
        """Look up the rows that the record names, if it is being loaded from a fixture without a primary key.

        Call it from `natural_key()`, which Django's loader calls only for a record that has no key.
        """
        if isinstance(self.natural_keys, _Loaded) and self.natural_keys and self.pk is None:
            self.natural_keys.natural = True
            self.follow_natural_keys(self._state.db or router.db_for_write(type(self)))

    def follow_natural_keys(self, using: str) -> None:
        """If the record comes from a fixture with natural primary keys, point it at this database's rows."""
        if getattr(self.natural_keys, "natural", False):
            names, self.natural_keys = json.loads(self.natural_keys), ""
            _resolve_natural_keys(self, names, using)

    def restore(self, dumped_key: Any) -> None:
        """A hook that is called on loading, with the primary key that the record had when it was dumped."""

    def lose_target(self, refusal: DeserializationError) -> None:
        """A hook that is called on loading if the target row is not in the database. By default, the load fails."""
        raise refusal


def _relations(record: Any) -> list[Any]:
    """The record's serialized foreign keys to models that have natural keys."""
    fields = record._meta.concrete_fields
    return [field for field in fields if field.serialize and hasattr(field.related_model, "natural_key")]


def _model_in(record: Any, column: str, using: str) -> Any:
    kind = getattr(record, column, None)
    return kind and ContentType.objects.db_manager(using).get_for_id(kind).model_class()


def _natural_keys_of(record: Any) -> dict[str, Any]:
    """What to dump: the record's own key as "id", and the natural key of each row that it names."""
    using = record._state.db or router.db_for_write(type(record))
    names: dict[str, Any] = {"id": record.pk}

    def name(model: Any, key: Any) -> Any:
        if model is ContentType:
            return ContentType.objects.db_manager(using).get_for_id(key).natural_key()
        row = model._base_manager.using(database_of_targets(model, using)).filter(pk=key).first()
        return row and row.natural_key()

    def note(model: type[models.Model], key: Any) -> Any:
        names[f"{model._meta.label_lower}:{key}"] = name(model, key)
        return key

    for field in _relations(record):
        if (key := getattr(record, field.attname)) is not None:
            names[field.name] = name(field.related_model, key)
    for each in _NAMED_BY_TEXT:
        if hasattr(other := _model_in(record, f"{each}_type_id", using), "natural_key"):
            keys = row_keys.all_from_text(other._meta.pk, [getattr(record, f"{each}_key")])
            names[each] = name(other, keys[0]) if keys else None
    model = _model_in(record, "content_type_id", using)
    if hasattr(model, "natural_key") and getattr(record, "key", None) is not None:
        fits = getattr(record, row_keys.key_column(model._meta.pk)) is not None
        names["row"] = name(model, row_keys.from_stored(model._meta.pk, record.key)) if fits else None
    _translated(model, getattr(record, "condition", None), note)
    return names


def _resolve_natural_keys(record: Any, names: dict[str, Any], using: str) -> None:
    """Point a loaded record at the rows with these natural keys. Raises `DeserializationError` for a missing one."""

    def find(model: type[models.Model], name: Any) -> Any:
        manager = model._default_manager.db_manager(database_of_targets(model, using))
        try:
            if name is not None and hasattr(manager, "get_by_natural_key"):
                return manager.get_by_natural_key(*name).pk
        except ObjectDoesNotExist:
            pass
        message = _(
            "The %(kind)s that had the key %(id)s names a %(model)s that is not in the database: %(name)s. Load that "
            "row first, as a dump with --natural-foreign does, or take this record out of the fixture."
        )
        facts = {"kind": record._meta.verbose_name, "id": names["id"], "model": model._meta.label}
        raise DeserializationError(message % {**facts, "name": name or _("it was gone when it was dumped")})

    def translate(model: type[models.Model], key: Any) -> Any:
        name = names.get(f"{model._meta.label_lower}:{key}")
        return name and find(model, name)

    record.restore(names["id"])
    for field in _relations(record):
        if field.name in names:
            setattr(record, field.attname, find(field.related_model, names[field.name]))
    for each in _NAMED_BY_TEXT:
        if (other := _model_in(record, f"{each}_type_id", using)) is not None and each in names:
            stored = row_keys.to_stored(other._meta.pk, find(other, names[each]))
            setattr(record, f"{each}_key", row_keys.canonical_text(stored))
    model = _model_in(record, "content_type_id", using)
    if model is not None and "row" in names:
        try:
            key = row_keys.to_stored(model._meta.pk, find(model, names["row"]))
        except DeserializationError as refusal:
            record.lose_target(refusal)
        else:
            setattr(record, row_keys.key_column(model._meta.pk), key)
    if (condition := _translated(model, getattr(record, "condition", None), translate)) is not None:
        record.condition = condition


def _translated(model: Any, condition: object, translate: Translate) -> stored_conditions.Stored | None:
    """The condition, with `translate` applied to the keys of rows that have natural keys.

    None if there is no condition, or it does not fit the model's policy.
    """
    if condition is None or (policy := model and registry.find(model)) is None:
        return None
    try:
        alternatives = stored_conditions.encode(policy, condition)
    except ConfigurationError:
        return None
    changed = [
        dict(_translated_lookup(model, *pair, translate) for pair in lookups.items()) for lookups in alternatives
    ]
    return stored_conditions.encode(policy, changed)


def _translated_lookup(model: type[models.Model], lookup: str, value: Any, translate: Translate) -> tuple[str, Any]:
    """One lookup of a condition with its keys translated. Keys of rows that are gone are left out."""
    path = lookup_path(model, lookup)
    column: Any = path.column.target_field if isinstance(path.column, models.ForeignKey) else path.column
    has_natural_key = column.primary_key and hasattr(column.model, "natural_key")
    compares_keys = has_natural_key and path.suffix in (("exact",), ("in",))
    if not compares_keys or value is None or isinstance(value, dict):
        return lookup, value
    given = value if isinstance(value, list) else [value]
    found = [each if each is None or isinstance(each, dict) else translate(column.model, each) for each in given]
    if isinstance(value, list):
        return lookup, [each for each in found if each is not None]
    return (lookup, found[0]) if found[0] is not None else (f"{lookup.removesuffix('__exact')}__in", [])

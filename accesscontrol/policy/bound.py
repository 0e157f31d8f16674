"""`BoundPolicy`: a `Policy` class paired with its model, with the names in it resolved to fields and bits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from django.apps import apps
from django.db.models import CompositePrimaryKey, Model

from accesscontrol.conf import CHOICES, settings
from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy import actions
from accesscontrol.policy.base import Policy
from accesscontrol.policy.hierarchy import Hierarchy
from accesscontrol.policy.lookups.paths import Field, Hop, get_field, lookup_path, relation_path, stays_on_row
from accesscontrol.policy.rules import Granted, May, Rule, granted, leaves

ALL_FIELDS = "*"


def own_fields(model: type[Model]) -> list[Field]:
    """The model's concrete and many-to-many fields, which excludes reverse relations."""
    return [*model._meta.concrete_fields, *model._meta.many_to_many]


class BoundPolicy(Hierarchy):
    """A model's `Policy` class (`declared`), with its actions, parent, realm and protected fields resolved.

    Each is resolved on first use and raises `ConfigurationError` then, so that a mistake reaches the system checks
    instead of stopping an import.
    """

    def __init__(
        self,
        model: type[Model],
        declared: type[Policy],
        find: Callable[[type[Model]], BoundPolicy],
        policies: Iterable[BoundPolicy],
    ) -> None:
        self._policies = policies
        self.model = model
        self.declared = declared
        self.label = model._meta.label
        self.find = find
        self.is_ours = model._meta.app_label == "accesscontrol"
        #: The model is one of ours that names a target row, as `Grant` does. That row counts as its parent.
        self.has_target = self.is_ours and hasattr(model, "key_int")
        #: Unless they belong to a tenant, its rows affect every realm, and are closed to a principal confined to one.
        self.is_global = self.label == "accesscontrol.Restriction"
        #: Its rows can belong to a tenant without lying below it, as a tenant's own roles do.
        self.may_belong_to_tenant = self.is_ours and model.__name__ in ("Role", "Grant", "Restriction")
        self.versions = declared._versions

    @cached_property
    def key(self) -> Field:
        """The model's primary key field, which must be a single column."""
        if isinstance(self.model._meta.pk, CompositePrimaryKey):
            raise ConfigurationError(f"{self.label} has a composite primary key, which grants cannot name.")
        return self.model._meta.pk

    @cached_property
    def descendants(self) -> list[BoundPolicy]:
        """The policies of the model's multi-table children, to any depth."""
        return [each for each in self._policies if each.model is not self.model and issubclass(each.model, self.model)]

    @cached_property
    def children(self) -> list[BoundPolicy]:
        """The nearest of the `descendants`."""
        return [each for each in self.descendants if not any(each in other.descendants for other in self.descendants)]

    @cached_property
    def reads_parent_class(self) -> bool:
        """Whether the policy asks about its row as a multi-table parent, as `granted(on="asset_ptr")` does."""
        return any(self.asks_parent_class(rule) for *_, rule in self.declared_rules())

    def asks_parent_class(self, rule: Rule) -> bool:
        """The same, of one rule."""
        paths = [self.related(leaf)[0] for leaf in leaves(rule) if isinstance(leaf, Granted | May)]
        return any(hops and stays_on_row(hops) for hops in paths)

    @cached_property
    def bits(self) -> dict[str, int]:
        """The bit of each action, built-in or custom, by name."""
        if not isinstance(self.declared.actions, Mapping):
            raise ConfigurationError(f"actions of {self.label} must be a dict.")
        bits = dict(actions.BUILT_IN)
        for name, bit in self.declared.actions.items():
            if name in bits or not (isinstance(name, str) and name.isidentifier()):
                raise ConfigurationError(f"{name!r} on {self.label} is built in, or is not an identifier.")
            if not actions.is_custom_bit(bit):
                raise ConfigurationError(f"The bit of {name!r} on {self.label} is not a power of two in 32..2**51.")
            if clash := [other for other, taken in bits.items() if taken == bit]:
                raise ConfigurationError(f"{name!r} and {clash[0]!r} on {self.label} share the bit {bit}.")
            bits[name] = bit
        return bits

    def bit(self, action: str) -> int:
        """The action's bit. Raises `ConfigurationError` for an unknown action."""
        if not isinstance(action, str) or action not in self.bits:
            raise ConfigurationError(unknown("action", action, self.bits, self.label))
        return self.bits[action]

    def mask(self, names: Iterable[str]) -> int:
        """The bits of these actions, combined."""
        return sum({self.bit(name) for name in names})

    def names(self, mask: int) -> list[str]:
        """The names of the actions whose bits are set in `mask`."""
        return [name for name, bit in self.bits.items() if mask & bit]

    def rule(self, action: str) -> Rule:
        """The action's entry in `rules`, or else the "*" entry, or else `granted()`."""
        return self.declared.rules.get(action, self.declared.rules.get("*", granted()))

    def declared_rules(self) -> Iterator[tuple[str, str, Rule]]:
        """Yield every rule as (attribute, action, rule). Skips attributes that are not dicts, left to validation."""

        def items(value: object) -> Iterable[tuple[str, Any]]:
            return value.items() if isinstance(value, Mapping) else ()

        for attribute in ("rules", "public", "require"):
            for action, rule in items(getattr(self.declared, attribute)):
                yield attribute, action, rule
        for _name, rules in items(self.declared.field_rules):
            for action, rule in items(rules):
                yield "field_rules", action, rule
        if self.declared.after_change is not None:
            yield "after_change", "change", self.declared.after_change

    @cached_property
    def placement(self) -> list[Field]:
        """The columns whose change moves a row to another parent or realm, by this policy or a descendant's."""
        if self.has_target:
            return [get_field(self.model, name) for name in ("content_type", "key_int", "key_uuid", "key_text")]
        own = [hop.local for hop in (*self.parents, *(hops[0] for hops, _ in self.tenant_steps))]
        below = [each for child in self.children for each in child.placement if issubclass(self.model, each.model)]
        return list(dict.fromkeys([*own, *below]))

    @property
    def superuser_bypass(self) -> bool:
        """Whether superusers are allowed everything on this model. Versions follow their original."""
        declared = self._deciding.declared.superuser_bypass
        return settings.SUPERUSER_BYPASS is True if declared is None else declared

    @property
    def django_permissions(self) -> str:
        """What Django's model permissions do here: "grant", "require" or "ignore"."""
        mode = self._deciding.declared.django_permissions or settings.DJANGO_PERMISSIONS
        if mode not in CHOICES["DJANGO_PERMISSIONS"]:
            raise ConfigurationError(
                f'django_permissions of {self.label} is "grant", "require" or "ignore", not {mode!r}.'
            )
        return mode

    @property
    def _deciding(self) -> BoundPolicy:
        return self if self.versions is None else self.find(self.versions.original)

    @cached_property
    def deleted_with(self) -> list[Hop]:
        """The hop along each foreign key that `Policy.deleted_with` names."""
        return [self.own_foreign_key(name, "deleted_with") for name in self.declared.deleted_with]

    def of_related(self, model: type[Model]) -> BoundPolicy:
        """The policy of a related model, or an empty one that is good for rules which read only its columns."""
        try:
            return self.find(model)
        except ConfigurationError:
            return BoundPolicy(model, Policy, self.find, ())

    @cached_property
    def protected(self) -> frozenset[str]:
        """The names of the fields that are protected on some row: by this policy, or by a descendant's."""
        return self.own_protected.union(field.name for field in own_fields(self.model) if self.protects(field))

    @cached_property
    def own_protected(self) -> frozenset[str]:
        """The names of the fields that this policy protects, with "__all__" expanded."""
        if self.versions is not None:
            protects = self.find(self.versions.original).protects
            tracked = {field.name for field in own_fields(self.versions.original) if protects(field)}
            return frozenset(() if self.versions.field else tracked & {field.name for field in own_fields(self.model)})
        declared = self.declared.protected_fields
        if declared == "__all__":
            return frozenset(field.name for field in own_fields(self.model) if not field.primary_key)
        if isinstance(declared, str):
            raise ConfigurationError(f'The protected_fields of {self.label} must be a list or "__all__".')
        return frozenset(get_field(self.model, name).name for name in declared)

    def protects(self, field: Field) -> bool:
        """Whether `field`, which may belong to a multi-table child, needs a permission of its own on some row."""
        return self.protects_itself(field) or any(each.protects_itself(field) for each in self.descendants)

    def protects_itself(self, field: Field) -> bool:
        """Like `protects`, for the rows that this very policy decides."""
        if self.declared.protected_fields == "__all__" and not field.auto_created:
            return not field.primary_key
        return self.deciding_field(field).name in self.own_protected

    def deciding_field(self, field: Field) -> Field:
        """The field whose permissions apply to this one. A column that holds part of a protected field follows it.

        django-modeltranslation adds such a column for each language, and django-money one for the currency.
        """
        whole = getattr(field, "translated_field", None) or getattr(field, "price_field", None)
        follows = whole is not None and field.name not in self.own_protected and whole.name in self.own_protected
        return whole if whole is not None and follows else field

    def field_rules(self, field: Field) -> Mapping[str, Rule]:
        """The field's rules by action, whether they are declared under `project` or `project_id`."""
        declared = self.declared.field_rules
        return declared.get(field.name) or declared.get(field.attname, {})

    def related(self, rule: Granted | May) -> tuple[tuple[Hop, ...], BoundPolicy]:
        """The hops to the row that `rule` asks about, and that row's policy."""
        model = rule.model if isinstance(rule, Granted) else None
        if rule.on is None:
            if model is not None:
                raise ConfigurationError(f"granted(model=...) on {self.label} also needs on=, the key's column.")
            return (), self
        if model is None:
            hops = relation_path(self.model, rule.on)
            return hops, self.find(hops[-1].model)
        try:
            policy = self.find(apps.get_model(model) if isinstance(model, str) else model)
        except (LookupError, ValueError) as error:
            raise ConfigurationError(f"granted(model={model!r}) on {self.label} names no model.") from error
        path = lookup_path(self.model, rule.on)
        if path.suffix != ("exact",) or path.opaque:
            raise ConfigurationError(f"{rule.on!r} on {self.label} does not end in a column.")
        return (*path.hops, Hop(path.column, policy.model, policy.key)), policy

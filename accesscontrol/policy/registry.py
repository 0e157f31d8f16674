"""The registry of each model's policy, and the `@register` decorator that fills it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from django.apps import apps
from django.db.models import Model
from django.dispatch import Signal
from django.utils.translation import gettext as _

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy.base import Policy
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.members import MemberRule, member_rules_of
from accesscontrol.policy.rules import HasRole, Rule, leaves
from accesscontrol.policy.unimported_modules import missing_policy_advice

P = TypeVar("P", bound=type[Policy])

#: Sent after a policy is added, replaced or removed.
policies_changed = Signal()


class Registry:
    """Maps models to their policies. Iterating over it gives each `BoundPolicy`."""

    def __init__(self) -> None:
        self._bound: dict[type[Model], BoundPolicy] = {}
        self._found: dict[type[Model], BoundPolicy | None] = {}
        self._rule_roles: tuple[str, ...] | None = None
        self._member_rules: list[MemberRule] | None = None
        #: The slugs that `requires_role` names.
        self.required_roles: set[str] = set()

    def __iter__(self) -> Iterator[BoundPolicy]:
        return iter(self._bound.values())

    def declared(self, model: type[Model]) -> type[Policy] | None:
        """The policy registered for exactly this model."""
        return self._bound[model].declared if model in self._bound else None

    def put(self, model: type[Model], declared: type[Policy] | None) -> None:
        """Set or remove a model's policy. All are bound afresh, since they inherit from each other."""
        policies = {each: bound.declared for each, bound in self._bound.items()} | {model: declared}
        self._bound = {
            each: BoundPolicy(each, cls, self.get, self) for each, cls in policies.items() if cls is not None
        }
        self._found = {}
        self._rule_roles = self._member_rules = None
        policies_changed.send(model)

    def find(self, model: type[Model]) -> BoundPolicy | None:
        """The policy of a model, of the model it is a proxy for, or of its nearest multi-table parent."""
        try:
            return self._found[model]
        except KeyError:
            found = self._found[model] = next((self._bound[c] for c in model.__mro__ if c in self._bound), None)
            return found

    def get(self, model: type[Model]) -> BoundPolicy:
        """Like `find`, but raises `ConfigurationError` if there is no policy."""
        if not (isinstance(model, type) and issubclass(model, Model)):
            raise ConfigurationError(f"{model!r} is not a model, so no policy can decide it.")
        policy = self.find(model)
        if policy is None:
            raise ConfigurationError(f"{model._meta.label} has no policy. {missing_policy_advice(model)}")
        return policy

    def by_label(self, label: str) -> BoundPolicy:
        """The policy of the model with this `app.model` label, in any case. Raises `ConfigurationError` if none."""
        policies = {model._meta.label_lower: policy for model in apps.get_models() if (policy := self.find(model))}
        if label.lower() not in policies:
            raise ConfigurationError(unknown("model", label, policies))
        return policies[label.lower()]

    def leaves(self) -> Iterator[tuple[BoundPolicy, str, str, Rule]]:
        """Yield each single rule of every policy, without `|`, `&` and `~`, as (policy, attribute, action, rule)."""
        for policy in self:
            for attribute, action, rule in policy.declared_rules():
                for leaf in leaves(rule):
                    yield policy, attribute, action, leaf

    def is_default_role(self, slug: object) -> bool:
        """Whether some policy names this role in `default_roles`."""
        return isinstance(slug, str) and any(slug in policy.declared.default_roles for policy in self)

    def missing_role_message(self, slug: object, stored: Iterable[str]) -> str:
        """The error message for a slug that is not among the `stored` slugs of roles."""
        if not self.is_default_role(slug):
            return unknown("role", slug, stored)
        return _("The role %r is in default_roles, but not in the database yet. Run manage.py migrate.") % slug

    @property
    def rule_roles(self) -> tuple[str, ...]:
        """The slugs that `has_role` rules name."""
        if self._rule_roles is None:
            self._rule_roles = tuple(sorted({rule.slug for *_, rule in self.leaves() if isinstance(rule, HasRole)}))
        return self._rule_roles

    @property
    def teams(self) -> list[BoundPolicy]:
        """The policies that declare `members`, each after those of its `subteams`."""
        return [each.policy for each in self.member_rules if each.role is None]

    @property
    def member_rules(self) -> list[MemberRule]:
        """Every `members` entry, in the order of `teams`, and then every entry of `role_rules`."""
        if self._member_rules is None:
            self._member_rules = member_rules_of(self)
        return self._member_rules


registry = Registry()


def register(*models: type[Model]) -> Callable[[P], P]:
    """A class decorator that makes a `Policy` the one policy of each model."""
    for model in models:
        if not (isinstance(model, type) and issubclass(model, Model)) or model._meta.abstract:
            raise ConfigurationError(f"register() takes concrete models, not {model!r}.")
        if model._meta.proxy:
            raise ConfigurationError(f"{model._meta.label} is a proxy; it shares the policy of its concrete model.")

    def decorate(policy: P) -> P:
        if not (isinstance(policy, type) and issubclass(policy, Policy)):
            raise ConfigurationError(f"{policy!r} is not a subclass of Policy.")
        for model in models:
            if (present := registry.declared(model)) is not None and present._versions is None:
                raise ConfigurationError(f"{model._meta.label} already has a policy.")
            registry.put(model, policy)
        return policy

    return decorate

"""The part of a `BoundPolicy` that says what lies above its rows and who is in them: parents, tenants and teams."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

from django.contrib.auth import get_user_model
from django.db.models import Model

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.base import Policy
from accesscontrol.policy.lookups.me import me
from accesscontrol.policy.lookups.paths import Hop, relation_path
from accesscontrol.policy.rules import Rule, where

if TYPE_CHECKING:
    from accesscontrol.policy.bound import BoundPolicy

REALM = "accesscontrol.Realm"

#: Relations to follow, and the policy of the rows that they lead to.
Step = tuple[tuple[Hop, ...], "BoundPolicy"]


def _listed(names: str | Sequence[str] | None) -> Sequence[str]:
    return () if names is None else names if isinstance(names, list | tuple) else [cast(str, names)]


class Hierarchy:
    """Each attribute is resolved on first use, and raises `ConfigurationError` then for a mistake."""

    model: type[Model]
    declared: type[Policy]
    label: str
    find: Callable[[type[Model]], BoundPolicy]

    @property
    def _bound(self) -> BoundPolicy:
        return cast("BoundPolicy", self)

    def own_foreign_key(self, name: str, attribute: str) -> Hop:
        """The hop along one of the model's foreign keys, which the policy's `attribute` names."""
        hops = relation_path(self.model, name)
        if len(hops) != 1 or not hops[0].forward:
            raise ConfigurationError(f"The {attribute} of {self.label} must be one of its own foreign keys.")
        return hops[0]

    @cached_property
    def parents(self) -> list[Hop]:
        """The hop along each foreign key that `Policy.parent` names."""
        return list(dict.fromkeys(self.own_foreign_key(name, "parent") for name in _listed(self.declared.parent)))

    @cached_property
    def tree(self) -> Hop | None:
        """The hop to a parent of the same model, as with nested folders."""
        found = [hop for hop in self.parents if self.find(hop.model) is self]
        if len(found) > 1:
            raise ConfigurationError(f"Only one parent of {self.label} may be of the same model.")
        return found[0] if found else None

    @cached_property
    def parent_steps(self) -> list[Step]:
        """The steps to the parents of other models."""
        _refuse_loops([self._bound])
        return _parent_steps(self._bound)

    @cached_property
    def lineage(self) -> list[Step]:
        """This policy, and each way up to that of a parent, a parent's parent and so on. A tree is passed over."""
        further = [(hops + more, top) for hops, above in self.parent_steps for more, top in above.lineage]
        return [((), self._bound), *further]

    def _topmost(self, has: Callable[[type[Policy]], object]) -> BoundPolicy | None:
        """The policy that first declares something, among those of the model and its multi-table parents."""
        for model in (*reversed(self.model._meta.get_parent_list()), self.model):
            if (policy := self._bound.of_related(model)).model is model and has(policy.declared):
                return policy
        return None

    @cached_property
    def tenant(self) -> BoundPolicy | None:
        """If each row is a tenant: the policy that makes it one."""
        return self._bound if self.label == REALM else self._topmost(lambda declared: declared.tenant)

    @cached_property
    def tenant_steps(self) -> list[Step]:
        """The first step of each way up to a tenant: `Policy.realm`, or else the parents that are or have one."""
        if self.declared.realm is None:
            return [(hops, above) for hops, above in self.parent_steps if above.is_walled]
        _refuse_loops([self._bound])
        hops = relation_path(self.model, self.declared.realm)
        if any(hop.many for hop in hops) or (above := self._bound.of_related(hops[-1].model)).tenant is None:
            message = f"The realm path of {self.label} must lead to one {REALM}, or to a model with tenant = True."
            raise ConfigurationError(message)
        return [(hops, above)]

    @cached_property
    def is_walled(self) -> bool:
        """Whether the rows are tenants, or lie in them."""
        return self.tenant is not None or bool(self.tenant_steps)

    @cached_property
    def tenant_paths(self) -> list[Step]:
        """Each way from a row to its nearest tenant, which may be the row itself. A tree is passed over."""
        if self.tenant is not None:
            return [((), self.tenant)]
        return [(hops + more, top) for hops, above in self.tenant_steps for more, top in above.tenant_paths]

    @cached_property
    def tenant_labels(self) -> set[str]:
        """The labels of all the tenant models that the rows may be, or lie in."""
        own = set() if self.tenant is None else {self.tenant.label}
        return own.union(*(above.tenant_labels for _, above in self.tenant_steps))

    @cached_property
    def realm_optional(self) -> bool:
        """`Policy.realm_optional`. Unless the policy sets that or `realm`, all its walled parents must have it."""
        if self.declared.realm_optional is not None or self.declared.realm is not None:
            return bool(self.declared.realm_optional)
        return bool(self.tenant_steps) and all(
            above.tenant is None and above.realm_optional for _, above in self.tenant_steps
        )

    @cached_property
    def team(self) -> BoundPolicy | None:
        """If each row has members, and so can hold grants and roles: the policy that says who they are."""
        return self._topmost(lambda declared: declared.members is not None)

    @cached_property
    def members(self) -> Rule | None:
        """`Policy.members`, as a rule."""
        path = self.declared.members
        if not isinstance(path, str):
            return path
        end, users = relation_path(self.model, path)[-1].model, get_user_model()
        if not issubclass(users, end._meta.concrete_model or end):
            raise ConfigurationError(f"members of {self.label} leads to {end._meta.label}, not to {users._meta.label}.")
        return where(**{path: me})

    @cached_property
    def subteams(self) -> list[Step]:
        """The steps to the teams whose members count too."""
        found = []
        for path in _listed(self.declared.subteams):
            hops = relation_path(self.model, path)
            if (below := self._bound.of_related(hops[-1].model).team) is None:
                label = hops[-1].model._meta.label
                raise ConfigurationError(
                    f"subteams of {self.label} leads to {label}, which has no policy with members."
                )
            found.append((hops, below))
        if sum(below is self for _, below in found) > 1:
            raise ConfigurationError(f"Only one path in subteams of {self.label} may lead to the same model.")
        return found


def _parent_steps(policy: BoundPolicy) -> list[Step]:
    return [((hop,), policy.find(hop.model)) for hop in policy.parents if hop != policy.tree]


def _refuse_loops(chain: list[BoundPolicy]) -> None:
    """Raise if parents and realm paths lead from the last policy to one in the chain."""
    last = chain[-1]
    further = [above for _, above in _parent_steps(last)]
    if last.declared.realm is not None:
        further.append(last.of_related(relation_path(last.model, last.declared.realm)[-1].model))
    for above in further:
        if above in chain:
            raise ConfigurationError(f"The parents of {chain[0].label} lead back to {above.label}.")
        _refuse_loops([*chain, above])

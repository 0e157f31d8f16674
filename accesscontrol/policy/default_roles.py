"""Resolves the names in `Policy.default_roles`: actions, named permissions and "*"."""

from __future__ import annotations

from typing import NamedTuple

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import BoundPolicy

#: Stands for every action but `share`.
ALL_ACTIONS = "*"


class RoleContent(NamedTuple):
    """What one policy gives one default role."""

    mask: int
    permissions: list[str]


def declared_roles(policy: BoundPolicy) -> dict[str, RoleContent]:
    """The policy's default roles by slug. Raises `ConfigurationError` for an unknown name."""
    found = {}
    for slug, names in policy.declared.default_roles.items():
        actions, permissions = list[str](), []
        for name in names:
            if name == ALL_ACTIONS:
                actions += policy.bits.keys() - {"share"}
            elif not isinstance(name, str) or name in policy.bits:
                actions.append(name)
            elif name in named_permissions.labels:
                permissions.append(name)
            elif name.isidentifier():
                raise ConfigurationError(unknown("action", name, policy.bits, policy.label))
            else:
                raise ConfigurationError(unknown("named permission", name, named_permissions.labels, policy.label))
        found[slug] = RoleContent(policy.mask(actions), permissions)
    return found

"""Row-level and field-level authorization for Django. This module exports the main public names.

One policy for each model decides single checks, querysets, `has_perm`, DRF and the admin.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from accesscontrol.exceptions import AccessDenied, ConfigurationError, InvalidInput, TooManyCandidates
from accesscontrol.policy.base import Policy
from accesscontrol.policy.constraints import (
    AccessContext,
    EntityContext,
    FieldContext,
    MenuContext,
    NamedContext,
    RowContext,
    ViewContext,
    constraint,
)
from accesscontrol.policy.lookups.me import given, me
from accesscontrol.policy.lookups.now import now
from accesscontrol.policy.named_permissions import declare, declare_menu, declare_view
from accesscontrol.policy.registry import register
from accesscontrol.policy.rules import ALWAYS, NEVER, Rule, every, granted, has_role, may, predicate, user_is, where

if TYPE_CHECKING:
    from accesscontrol.current import acting_as, current_access, unrestricted
    from accesscontrol.enforcement.activation import enforced
    from accesscontrol.engine.access import Access, access
    from accesscontrol.engine.principal import Principal
    from accesscontrol.engine.who import awho, who
    from accesscontrol.granting.api import assign, grant, restrict, revoke, unassign, unrestrict
    from accesscontrol.granting.membership.adding import add_member
    from accesscontrol.granting.membership.leavers import Removal, remove_access
    from accesscontrol.models.holders import EVERYONE, SIGNED_IN
    from accesscontrol.views import AccessMixin

__all__ = [
    "ALWAYS",
    "EVERYONE",
    "NEVER",
    "SIGNED_IN",
    "Access",
    "AccessContext",
    "AccessDenied",
    "AccessMixin",
    "ConfigurationError",
    "EntityContext",
    "FieldContext",
    "InvalidInput",
    "MenuContext",
    "NamedContext",
    "Policy",
    "Principal",
    "Removal",
    "RowContext",
    "Rule",
    "TooManyCandidates",
    "ViewContext",
    "access",
    "acting_as",
    "add_member",
    "assign",
    "awho",
    "constraint",
    "current_access",
    "declare",
    "declare_menu",
    "declare_view",
    "enforced",
    "every",
    "given",
    "grant",
    "granted",
    "has_role",
    "may",
    "me",
    "now",
    "predicate",
    "register",
    "remove_access",
    "restrict",
    "revoke",
    "unassign",
    "unrestrict",
    "unrestricted",
    "user_is",
    "where",
    "who",
]

# Imported on first use: these need the models, which cannot be imported while Django is still loading this package.
_LAZY_EXPORTS = {
    "current": ["acting_as", "current_access", "unrestricted"],
    "enforcement.activation": ["enforced"],
    "views": ["AccessMixin"],
    "engine.access": ["Access", "access"],
    "engine.principal": ["Principal"],
    "engine.who": ["awho", "who"],
    "granting.api": ["assign", "grant", "restrict", "revoke", "unassign", "unrestrict"],
    "granting.membership.adding": ["add_member"],
    "granting.membership.leavers": ["Removal", "remove_access"],
    "models.holders": ["EVERYONE", "SIGNED_IN"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _LAZY_EXPORTS.items():
            if name in names:
                value = globals()[name] = getattr(import_module(f"accesscontrol.{module}"), name)
                return value
        raise AttributeError(f"module 'accesscontrol' has no attribute {name!r}")

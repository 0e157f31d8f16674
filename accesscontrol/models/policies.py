"""The policies of our own models. The delegation cap, in `granting/delegation/`, further limits what a write gives."""

from accesscontrol import models
from accesscontrol.policy.base import Policy
from accesscontrol.policy.named_permissions import MANAGER
from accesscontrol.policy.registry import register
from accesscontrol.policy.rules import NEVER, GrantedSomewhere, SharesTarget, granted, where

WRITES = ("add", "change", "delete")


class ManagedPolicy(Policy):
    """A base that gives the three built-in `permission-*` roles their actions on a model."""

    default_roles = {
        MANAGER: ["add", "change", "view", "list", "delete"],
        "permission-editor": ["change", "view", "list"],
        "permission-viewer": ["view", "list"],
    }


@register(models.Grant, models.Assignment, models.Restriction)
class RecordPolicy(ManagedPolicy):
    """Whoever may share a row or a model may also manage the records about it."""

    rules = {"*": granted() | SharesTarget(), "share": granted()}


@register(models.Role)
class RolePolicy(ManagedPolicy):
    """A tenant's own roles are covered by a role on it, and managed by whoever may share it."""

    rules = {
        # A realm's manager has to see the global roles in order to assign them.
        "view": granted() | GrantedSomewhere() | SharesTarget(),
        "share": granted(),
        "*": granted() | SharesTarget(),
    }


@register(models.Realm)
class RealmPolicy(ManagedPolicy):
    """Stored grants and roles alone decide."""


@register(models.Membership)
class MembershipPolicy(ManagedPolicy):
    """A role on a realm covers its memberships."""

    parent = "realm"
    # Whoever sets it chooses which identity signs in as this user.
    protected_fields = ["subject"]


@register(models.Actor)
class ActorPolicy(ManagedPolicy):
    """Actors are read-only, except to superusers."""

    parent = "realm"
    realm_optional = True
    rules = dict.fromkeys(WRITES, NEVER)


@register(models.ClaimMapping)
class ClaimMappingPolicy(ManagedPolicy):
    """Only superusers may write a mapping that applies beyond its realm."""

    parent = "realm"
    require = dict.fromkeys(WRITES, where(everywhere=False))


@register(models.AuditEvent)
class AuditEventPolicy(Policy):
    """The built-in roles may read the audit trail, and no grant allows writing to it."""

    rules = dict.fromkeys(WRITES, NEVER)
    default_roles = {slug: ["view", "list"] for slug in ManagedPolicy.default_roles}

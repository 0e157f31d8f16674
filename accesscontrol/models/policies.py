"""The policies of our own models. What a write may give is capped on top of these, in `granting.cap`."""

from accesscontrol import models
from accesscontrol.policy.base import Policy
from accesscontrol.policy.named_permissions import MANAGER
from accesscontrol.policy.registry import register
from accesscontrol.policy.rules import NEVER, GrantedSomewhere, SharesTarget, granted, where

WRITES = ("add", "change", "delete")


class ManagedPolicy(Policy):
    default_roles = {
        MANAGER: ["add", "change", "view", "list", "delete"],
        "permission-editor": ["change", "view", "list"],
        "permission-viewer": ["view", "list"],
    }


@register(models.Grant, models.Assignment, models.Restriction)
class RecordPolicy(ManagedPolicy):
    rules = {"*": granted() | SharesTarget(), "share": granted()}


@register(models.Role)
class RolePolicy(ManagedPolicy):
    # A realm's manager has to see the roles in order to assign them.
    rules = {"view": granted() | GrantedSomewhere()}


@register(models.Realm)
class RealmPolicy(ManagedPolicy):
    pass


@register(models.Membership)
class MembershipPolicy(ManagedPolicy):
    parent = "realm"
    # Whoever sets it chooses which identity signs in as this user.
    protected_fields = ["subject"]


@register(models.Actor)
class ActorPolicy(ManagedPolicy):
    parent = "realm"
    realm_optional = True
    rules = dict.fromkeys(WRITES, NEVER)


@register(models.ClaimMapping)
class ClaimMappingPolicy(ManagedPolicy):
    parent = "realm"
    require = dict.fromkeys(WRITES, where(everywhere=False))


@register(models.AuditEvent)
class AuditEventPolicy(Policy):
    rules = dict.fromkeys(WRITES, NEVER)
    default_roles = {slug: ["view", "list"] for slug in ManagedPolicy.default_roles}

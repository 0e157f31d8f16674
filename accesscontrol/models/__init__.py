"""The app's models: grants, roles, assignments, restrictions, realms and the audit trail."""

from accesscontrol.models.grants import Assignment, Grant, Restriction
from accesscontrol.models.realms import Actor, ClaimMapping, Membership, Realm
from accesscontrol.models.roles import Role
from accesscontrol.models.trail import AuditEvent

__all__ = [
    "Actor",
    "Assignment",
    "AuditEvent",
    "ClaimMapping",
    "Grant",
    "Membership",
    "Realm",
    "Restriction",
    "Role",
]

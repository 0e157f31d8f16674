"""The audit trail: writes an `AuditEvent` for each change to grants, roles, memberships and the like."""

"""The ModelAdmins of this package's own models: roles, grants, realms, the audit trail and the rest."""

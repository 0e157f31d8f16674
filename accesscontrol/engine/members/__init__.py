"""Reads from a project's own tables who is in which team and tenant, and who holds a role by rule."""

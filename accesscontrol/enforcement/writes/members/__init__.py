"""Finds what a write changes about who is in a team or a tenant, and about who holds a role by rule."""

"""Applies the delegation cap to the writes on a project's own tables that give access."""

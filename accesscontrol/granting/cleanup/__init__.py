"""Keeps stored grants, assignments and restrictions correct when rows are deleted and models are migrated."""

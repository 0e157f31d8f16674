"""Builds the result of `Access.explain()`: why an action is allowed or denied on a row."""

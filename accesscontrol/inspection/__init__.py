"""Finds mistakes in how a project uses this package: the system checks, and the `access_audit` command."""

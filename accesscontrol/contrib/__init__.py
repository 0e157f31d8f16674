"""Integrations with optional third-party packages: django-guardian and drf-spectacular."""

"""Shortcuts for making the messages of system checks."""

from __future__ import annotations

from django.core import checks

Messages = list[checks.CheckMessage]

RENAME = "Correct the name, or start it with an underscore if it is your own."


def error(code: str, message: str, hint: str, obj: object = None) -> checks.CheckMessage:
    """An error with the id `accesscontrol.<code>`."""
    return checks.Error(message, hint=hint, obj=obj, id=f"accesscontrol.{code}")


def warning(code: str, message: str, hint: str, obj: object = None) -> checks.CheckMessage:
    """A warning with the id `accesscontrol.<code>`."""
    return checks.Warning(message, hint=hint, obj=obj, id=f"accesscontrol.{code}")


def did_you_mean(name: str | None) -> str:
    """A sentence that suggests the name, with a leading space, or "" for None."""
    return "" if name is None else f" Did you mean {name!r}?"

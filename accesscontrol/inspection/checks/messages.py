"""Short ways to make the message of a system check."""

from __future__ import annotations

from django.core import checks

Messages = list[checks.CheckMessage]

RENAME = "Correct the name, or start it with an underscore if it is your own."


def error(code: str, message: str, hint: str, obj: object = None) -> checks.CheckMessage:
    return checks.Error(message, hint=hint, obj=obj, id=f"accesscontrol.{code}")


def warning(code: str, message: str, hint: str, obj: object = None) -> checks.CheckMessage:
    return checks.Warning(message, hint=hint, obj=obj, id=f"accesscontrol.{code}")


def did_you_mean(name: str | None) -> str:
    return "" if name is None else f" Did you mean {name!r}?"

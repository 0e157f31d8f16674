"""The package's exceptions, for denials, mistakes in code and mistakes in input, and "did you mean" messages."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches

from django.core.exceptions import ImproperlyConfigured, PermissionDenied
from django.utils.translation import gettext as _

AUTHENTICATION_REQUIRED = "AUTHENTICATION_REQUIRED"
PERMISSION_DENIED = "PERMISSION_DENIED"
INVALID_TOKEN = "INVALID_TOKEN"


class ConfigurationError(ImproperlyConfigured):
    """Code names something that does not exist, or asks for something that cannot be guarded."""


class InvalidInput(ConfigurationError, ValueError):
    """A grant, assignment or restriction cannot be stored as given. `argument` names the argument at fault."""

    def __init__(self, message: str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument


class TooManyCandidates(ConfigurationError):
    """A list would need more Python predicate calls than `PREDICATE_LIMIT` allows."""


class AccessDenied(PermissionDenied):
    """The principal is not allowed to do this. `missing` lists the actions or named permissions that they lack."""

    #: If the rule depends on grants of another action or model: each (model label, action) that could have allowed it.
    opened_by: Sequence[tuple[str, str]] = ()
    #: For a delete: the labels of the models whose rows would go with it, and may not be deleted.
    blocked_by: Sequence[str] = ()

    def __init__(
        self,
        message: str = "",
        *,
        code: str = PERMISSION_DENIED,
        missing: Iterable[str] = (),
        fields: Iterable[str] = (),
    ) -> None:
        super().__init__(message or _("You do not have permission to perform this action."))
        self.code = code
        self.missing = list(missing)
        self.fields = list(fields)


#: What other libraries call the built-in actions.
_ACTION_WORDS = {
    **dict.fromkeys(["read", "get", "retrieve", "see", "show"], "view"),
    **dict.fromkeys(["write", "edit", "update", "modify"], "change"),
    **dict.fromkeys(["create", "insert"], "add"),
    **dict.fromkeys(["remove", "destroy"], "delete"),
}


def unknown(kind: str, name: object, choices: Iterable[str], owner: str = "") -> str:
    """Build the error message for an unknown name, such as an action. It suggests one of `choices` if that is close."""
    message = _("Unknown %(kind)s %(name).100r") % {"kind": kind, "name": name}
    if owner:
        message += _(" on %(owner)s") % {"owner": owner}
    valid, text = {each.lower(): each for each in sorted(choices)}, str(name)[:100].lower()
    meant = _nearest(text, valid)
    if meant is None and kind == "action":
        # Also "docs.view_document", which is how Django spells a permission.
        word = text.rpartition(".")[2].partition("_")[0]
        meant = word if (word := _ACTION_WORDS.get(word, word)) in valid else None
    if meant is None and valid and kind in ("action", "protected field"):
        # A model has few of these.
        return message + _(". It has: %(names)s.") % {"names": ", ".join(valid.values())}
    return message + "." + (_(" Did you mean %(name)r?") % {"name": valid[meant]} if meant else "")


def _nearest(text: str, valid: Collection[str]) -> str | None:
    """The valid name closest to `text`, or None.

    The last parts of dotted names must be close too; otherwise all the models of one app would match each other.
    """

    def last(name: str) -> str:
        return name.rpartition(".")[2]

    close = (each for each in valid if get_close_matches(last(text), [last(each)], cutoff=0.65))
    return next(iter(get_close_matches(text, list(close), n=1, cutoff=0)), None)

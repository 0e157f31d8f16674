"""Builds `AccessDenied` errors. Their messages name actions, fields and models, and never a row."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import AUTHENTICATION_REQUIRED, PERMISSION_DENIED, AccessDenied
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import ensure_valid


def denial(
    principal: Principal, action: str, fields: Iterable[str] = (), model: type[Model] | None = None
) -> AccessDenied:
    """The error for an action that is not allowed on a row of `model`, or on these fields of it."""
    if not (names := sorted(fields)):
        return denial_of_several(principal, [action], [] if model is None else [model])
    message = _("You do not have permission to change: %(fields)s.") % {"fields": ", ".join(names)}
    return AccessDenied(message, code=_code(principal), missing=[action], fields=names)


def denial_of_several(
    principal: Principal,
    missing: list[str],
    models: Iterable[type[Model]],
    kind: type[AccessDenied] = AccessDenied,
) -> AccessDenied:
    """The error for the `missing` actions on rows of `models`.

    It also lists the grants on other models, or of other actions, that the rules of these models depend on.
    """
    policies = sorted({registry.get(model) for model in models}, key=lambda policy: policy.label)
    pairs = list(dict.fromkeys(pair for each in policies for action in missing for pair in _other_grants(each, action)))
    ways = ", ".join(_("%(action)s on %(model)s") % {"action": action, "model": label} for label, action in pairs)
    message = ways and _("You do not have permission to perform this action. It can come from: %s.") % ways
    denied = kind(message, code=_code(principal), missing=missing)
    denied.opened_by = pairs
    return denied


def cascade_denial(principal: Principal, models: Iterable[type[Model]]) -> AccessDenied:
    """The error for a delete that would cascade to rows of `models` that the principal may not delete."""
    labels = sorted({model._meta.label_lower for model in models})
    message = _("This would also delete rows of %s, which you do not have permission to delete.") % ", ".join(labels)
    denied = AccessDenied(message, code=_code(principal), missing=["delete"])
    denied.blocked_by = labels
    return denied


def _code(principal: Principal) -> str:
    return PERMISSION_DENIED if principal.signed_in else AUTHENTICATION_REQUIRED


def _other_grants(policy: BoundPolicy, action: str) -> list[tuple[str, str]]:
    """(model label, action) of each grant that the action's rule depends on.

    Empty if these are only grants of the action itself, which the error's `missing` already says.
    """
    ensure_valid(policy)
    action = "view" if action == "list" else action
    pairs = list(dict.fromkeys(_grants_read(policy, action)))
    return [] if pairs == [(policy.label.lower(), action)] else pairs


def _grants_read(policy: BoundPolicy, action: str) -> Iterator[tuple[str, str]]:
    action = "view" if action == "list" else action
    for leaf in rules.leaves(policy.rule(action), negated=False):
        if isinstance(leaf, rules.Granted):
            yield policy.related(leaf)[1].label.lower(), leaf.action or action
        elif isinstance(leaf, rules.May):
            yield from _grants_read(policy.related(leaf)[1], leaf.action)

"""Builds `AccessDenied` errors. Their messages name actions, fields and models, and never a row."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from django.db.models import Model
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import AUTHENTICATION_REQUIRED, PERMISSION_DENIED, AccessDenied
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import ensure_valid

_SHARING = gettext_lazy(
    "You may not decide who has access to this. That takes “share” on it, or a role that manages access there. "
    "What applies in every tenant is for whoever runs the site: choose one item, or a tenant that you manage."
)
_OWN_ROLES = gettext_lazy(
    "You may manage only the roles of a tenant that you manage, and their restrictions. Those that all tenants use "
    "are for whoever runs the site."
)
#: Why an action on one of our own models is refused.
_OURS = {
    "accesscontrol.Grant": _SHARING,
    "accesscontrol.Assignment": _SHARING,
    "accesscontrol.Role": _OWN_ROLES,
    "accesscontrol.Restriction": _OWN_ROLES,
    "accesscontrol.Membership": gettext_lazy("You may manage only the members of a realm that you manage."),
    "accesscontrol.Realm": gettext_lazy("You may change only a realm that you manage. A superuser adds new ones."),
    "accesscontrol.Actor": gettext_lazy("Only a superuser changes actors."),
    "accesscontrol.ClaimMapping": gettext_lazy(
        "You may map claims only to roles in a realm that you manage. Only a superuser makes one apply everywhere."
    ),
    "accesscontrol.AuditEvent": gettext_lazy("Nobody changes the audit trail. Reading it takes a role that allows so."),
}


def reason_for(model: type[Model]) -> str:
    """Why an action on one of our own models is refused. Blank for any other."""
    return str(_OURS.get(model._meta.label, ""))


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
    message = message or " ".join(filter(None, (reason_for(each.model) for each in policies)))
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

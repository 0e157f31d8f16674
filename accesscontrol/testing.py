"""Assertions for your own test suite."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model

from accesscontrol.enforcement import activation, report, scope
from accesscontrol.engine.access import Access, access
from accesscontrol.engine.who import who
from accesscontrol.policy.registry import registry

__all__ = ["assert_access", "assert_no_leaks", "assert_who"]


def assert_access(
    principal: Any,
    actions: str | Iterable[str],
    among: Any,
    allowed: Iterable[Model],
    *,
    realm: Model | None = None,
    given: Mapping[str, Any] | None = None,
) -> None:
    """Assert that of the rows in `among`, a model or a queryset, the principal may act on exactly `allowed`.

    Both the list and the check of each single row are compared, and the failure names every row that differs.
    So is `has_perm`, for a superuser who has no bypass. `principal` is a user or an `Access`, and `realm` and `given`
    are as for `access()`.
    """
    __tracebackhide__ = True
    user_access = principal if isinstance(principal, Access) else access(principal)
    if realm is not None or given is not None:
        user_access = access(user_access.principal, realm, given)
    queryset = getattr(among, "_default_manager", among).all()
    expected, rows = {row.pk: row for row in allowed}, {row.pk: row for row in queryset}
    lines = [f"  expected, but not among the rows: {_name(row)}" for key, row in expected.items() if key not in rows]
    names = [actions] if isinstance(actions, str) else list(actions)
    if not names:
        raise ValueError("assert_access needs at least one action.")
    for action in names:
        listed = {row.pk for row in user_access.filter(action, queryset)}
        for key, row in rows.items():
            wanted, answers = key in expected, {"list": key in listed, "check": user_access.can(action, row)}
            answers |= _superusers_has_perm(user_access, action, row)
            lines += _difference(f"{action} on {_name(row)}", wanted, answers)
    if lines:
        raise AssertionError("\n".join([f"The access of {user_access.principal.user} differs:", *lines]))


def _superusers_has_perm(user_access: Access, action: str, row: Model) -> dict[str, bool]:
    """What `has_perm` says, if this is a superuser without a bypass and it is asked the same question."""
    principal, meta = user_access.principal, row._meta
    is_judged = principal.superuser and not principal.bypasses(registry.get(type(row)))
    if not is_judged or principal.asked_realm is not None or principal.given or not hasattr(principal.user, "has_perm"):
        return {}
    return {"user's has_perm": principal.user.has_perm(f"{meta.app_label}.{action}_{meta.model_name}", row)}


def assert_who(
    action: str,
    row: Model,
    allowed: Iterable[Model],
    *,
    holders: type[Model] | None = None,
    given: Mapping[str, Any] | None = None,
) -> None:
    """Assert that of all users, or of all the teams of the model `holders`, exactly `allowed` may act on the row.

    Both `who()` and each user's own check are compared, and the failure names everyone who differs.
    """
    __tracebackhide__ = True
    listed = {each.pk for each in who(action, row, holders=holders, given=given)}
    model, expected, lines = holders or get_user_model(), {each.pk: each for each in allowed}, []
    for key, each in (expected | {each.pk: each for each in model._default_manager.all()}).items():
        answers = {"list of who()": key in listed}
        if isinstance(each, get_user_model()):
            answers["check"] = access(each, given=given).can(action, row)
        lines += _difference(_name(each), key in expected, answers)
    if lines:
        raise AssertionError("\n".join([f"Who may {action} {_name(row)} differs:", *lines]))


def _difference(subject: str, wanted: bool, answers: Mapping[str, bool]) -> list[str]:
    wrong = [way for way, answer in answers.items() if answer != wanted]
    verdict = "should be allowed, but is denied" if wanted else "should be denied, but is allowed"
    return [f"  {subject} {verdict} by the {' and the '.join(wrong)}"] if wrong else []


@contextmanager
def assert_no_leaks() -> Iterator[None]:
    """Assert that enforcement would change nothing that the block does. It runs in report mode, so nothing is hidden.

    That covers the requests that the block makes with a test client, with or without the middleware, and whatever it
    runs under `enforced()` or `acting_as()`.
    """
    __tracebackhide__ = True
    with report.collecting() as findings, scope.entered(activation.new_scope()):
        yield
    if findings:
        lines = [f"  {place}: {finding}" for place, finding in findings.items()]
        raise AssertionError("\n".join(["Enforcement would change what this code does:", *lines]))


def _name(row: Model) -> str:
    return f"{row!r} (pk={row.pk!r})"

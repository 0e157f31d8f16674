"""Assertions for your own test suite."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from django.db.models import Model

from accesscontrol.enforcement import activation, report, scope
from accesscontrol.engine.access import Access, access

__all__ = ["assert_access", "assert_no_leaks"]


def assert_access(principal: Any, actions: str | Iterable[str], among: Any, allowed: Iterable[Model]) -> None:
    """Assert that of the rows in `among`, a model or a queryset, the principal may act on exactly `allowed`.

    Both the list and the check of each single row are compared, and the failure names every row that differs.
    `principal` is a user, or an `Access`.
    """
    __tracebackhide__ = True
    user_access = principal if isinstance(principal, Access) else access(principal)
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
            if wrong := [way for way, answer in answers.items() if answer != wanted]:
                verdict = "should be allowed, but is denied" if wanted else "should be denied, but is allowed"
                lines.append(f"  {action} on {_name(row)} {verdict} by the {' and the '.join(wrong)}")
    if lines:
        raise AssertionError("\n".join([f"The access of {user_access.principal.user} differs:", *lines]))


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

"""Turns what a route declares into its final status, given its decorators and whether requests are enforced."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from accesscontrol.inspection.access_audit.findings import ENFORCED, GUARDED, NOTE, PUBLIC, UNGUARDED, Finding
from accesscontrol.inspection.access_audit.handlers import Handlers

_BYPASSED = "it is decorated with unrestricted(); add @public_view if that is meant"
_NEVER_ASKS = "its code uses these rows, and asks neither the policy nor who the user is"
_ADDED_ROUTE = "a route that was added to the admin, where AccessAdminMixin does not reach; it needs enforcement"


def judge(
    declared: list[Finding], blank: Finding, handlers: Handlers, enforced: bool, admin_model: str = ""
) -> Iterator[Finding]:
    """The final findings for one route or admin, from those that its class and its serializers gave.

    `blank` names it, in case they gave none. `admin_model` is the label of the model to whose admin it was added.
    """
    about_rows = [each for each in declared if not each.stands]
    subject = next((each for each in about_rows if each.kind != "serializer"), blank)
    if handlers.bypasses:
        meant = all("public" in marks for marks in handlers.bypasses)
        yield replace(subject, status=PUBLIC if meant else UNGUARDED, detail="" if meant else _BYPASSED)
        # Its other handlers are still to be judged.
        if meant and not enforced and not handlers.all_marked("public"):
            yield from (each for each in _without_enforcement(about_rows, handlers, admin_model) if each.fails)
    elif not enforced:
        yield from _without_enforcement(about_rows, handlers, admin_model)
    elif about_rows:
        detail = "but for what it does inside unrestricted()" if handlers.calls_unrestricted else ""
        yield replace(subject, status=ENFORCED, model=subject.model or admin_model, detail=detail)
    yield from (each for each in declared if each.stands)


def _without_enforcement(declared: list[Finding], handlers: Handlers, admin_model: str) -> Iterator[Finding]:
    for finding in declared:
        if finding.status != GUARDED and handlers.all_marked("public"):
            yield replace(finding, status=PUBLIC, detail="")
        elif finding.status == NOTE and finding.kind == "view":
            yield _by_its_code(finding, handlers, admin_model)
        else:
            yield finding


def _by_its_code(note: Finding, handlers: Handlers, admin_model: str) -> Finding:
    """Judge a view that declares no model, such as a function."""
    if handlers.all_marked("guarded", "public"):
        return replace(note, status=GUARDED, model=admin_model, detail="only by what its decorator checks")
    # An add-on's `has_perm` is about the whole model, or about a permission of its own.
    if handlers.asks_the_policy or (handlers.asks_about_the_user and not admin_model):
        return replace(note, detail="it may guard itself by hand, which cannot be told")
    if admin_model:
        return replace(note, status=UNGUARDED, model=admin_model, detail=_ADDED_ROUTE)
    if (model := handlers.model) is not None:
        return replace(note, status=UNGUARDED, model=model._meta.label, detail=_NEVER_ASKS)
    return note

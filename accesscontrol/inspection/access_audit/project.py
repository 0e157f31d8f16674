"""Inspects a whole project for `access_audit`: every URL, every admin, and the stored grants and restrictions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from django.urls import get_resolver

from accesscontrol.inspection.access_audit.findings import BROKEN, IGNORED, NOTE, UNGUARDED, Finding, dotted
from accesscontrol.inspection.access_audit.handlers import handlers_of, methods_of
from accesscontrol.inspection.access_audit.verdicts import judge
from accesscontrol.inspection.access_audit.views import inspect_route
from accesscontrol.inspection.checks.middleware import enforcement_mode
from accesscontrol.inspection.checks.stored_data import stored_problems
from accesscontrol.inspection.urlconf import layers_of, walk
from accesscontrol.models.records import primary_database


def inspect_project(ignore: Sequence[str] = (), stored: bool = True, strict: bool = False) -> list[Finding]:
    """All the findings for the project. With `stored` false, the stored records are not read.

    `ignore` has shell-style patterns for the names or URLs of what is meant to be unguarded. A failure that matches one
    gets the status `IGNORED`. With `strict`, a view that cannot be judged counts as unguarded.
    """
    found = list(dict.fromkeys(_inspect_urls(enforcement_mode() == "enforce")))
    if strict:
        found = [
            replace(each, status=UNGUARDED) if (each.status, each.kind) == (NOTE, "view") else each for each in found
        ]
    if stored:
        found += [Finding(BROKEN, "stored", "", detail=message) for message in stored_problems(primary_database())]

    def is_ignored(finding: Finding) -> bool:
        return finding.fails and any(
            text == each or fnmatchcase(text, each) for text in (finding.name, finding.url) for each in ignore if text
        )

    return [replace(finding, status=IGNORED) if is_ignored(finding) else finding for finding in found]


def _inspect_urls(enforced: bool) -> Iterator[Finding]:
    routes = list(walk(get_resolver()))
    admins = {_folder(url, admin): admin for url, view in routes if (admin := getattr(view, "model_admin", None))}
    #: For each admin that has been inspected, the label of its model if it reaches rows that have a policy.
    labels: dict[str, str] = {}
    for url, callback in routes:
        if (folder := next((each for each in admins if url.startswith(each)), None)) is None:
            yield from _inspect_view(url, callback, enforced)
            continue
        # Only here, since a project need not have the admin installed.
        from accesscontrol.inspection.access_audit.admins import inspect_admin, is_own_page

        admin = admins[folder]
        if folder not in labels:
            declared = list(inspect_admin(folder, admin))
            labels[folder] = next((each.model for each in declared if each.status != NOTE), "")
            blank = Finding(NOTE, "admin", dotted(admin), folder, admin.model._meta.label)
            yield from judge(declared, blank, methods_of(type(admin)), enforced)
        if not is_own_page(admin, callback):
            yield from _inspect_view(url, callback, enforced, labels[folder])


def _folder(url: str, admin: Any) -> str:
    """The URL below which are all the routes of a ModelAdmin, given one of them."""
    folder = f"{admin.model._meta.app_label}/{admin.model._meta.model_name}/"
    return url.partition(folder)[0] + folder if folder in url else url


def _inspect_view(url: str, callback: Any, enforced: bool, admin_model: str = "") -> Iterator[Finding]:
    name = dotted(getattr(callback, "view_class", None) or getattr(callback, "cls", layers_of(callback)[-1]))
    blank = Finding(UNGUARDED, "view", name, url)
    declared: list[Finding] = []
    try:
        declared += inspect_route(url, callback)
    except Exception as error:  # noqa: BLE001 - the application's code may fail in any way
        declared.append(replace(blank, detail=f"it could not be inspected: {error!r}"))
    return judge(declared, blank, handlers_of(callback), enforced, admin_model)

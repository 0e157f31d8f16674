"""Inspects a whole project for `access_audit`: every URL, every admin, and the stored grants and restrictions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from django.urls import get_resolver

from accesscontrol.inspection.access_audit.findings import BROKEN, IGNORED, UNGUARDED, Finding, dotted
from accesscontrol.inspection.access_audit.views import inspect_route
from accesscontrol.inspection.checks.stored_data import stored_problems
from accesscontrol.inspection.urlconf import walk
from accesscontrol.models.records import primary_database


def inspect_project(ignore: Sequence[str] = (), stored: bool = True) -> list[Finding]:
    """All the findings for the project. With `stored` false, the stored records are not read.

    `ignore` has shell-style patterns for the names or URLs of what is meant to be unguarded. A failure that matches one
    gets the status `IGNORED`.
    """
    found = list(dict.fromkeys(_inspect_urls()))
    if stored:
        found += [Finding(BROKEN, "stored", "", detail=message) for message in stored_problems(primary_database())]

    def is_ignored(finding: Finding) -> bool:
        return finding.fails and any(
            text == each or fnmatchcase(text, each) for text in (finding.name, finding.url) for each in ignore if text
        )

    return [replace(finding, status=IGNORED) if is_ignored(finding) else finding for finding in found]


def _inspect_urls() -> Iterator[Finding]:
    admins = set()
    for url, callback in walk(get_resolver()):
        if (admin := getattr(callback, "model_admin", None)) is None:
            try:
                yield from inspect_route(url, callback)
            except Exception as error:  # noqa: BLE001 - the application's code may fail in any way
                name = dotted(getattr(callback, "view_class", None) or getattr(callback, "cls", callback))
                yield Finding(UNGUARDED, "view", name, url, detail=f"it could not be inspected: {error!r}")
        elif admin not in admins:
            # Only here, since a project need not have the admin installed.
            from accesscontrol.inspection.access_audit.admins import inspect_admin

            admins.add(admin)
            meta = admin.model._meta
            folder = f"{meta.app_label}/{meta.model_name}/"
            yield from inspect_admin(url.partition(folder)[0] + folder, admin)

"""Builds the admin's delete confirmation without the names or the number of hidden rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from django.contrib.admin import AdminSite
from django.contrib.admin.utils import NestedObjects, quote
from django.core.exceptions import ValidationError
from django.db import router
from django.db.models import Model
from django.http import HttpRequest
from django.urls import NoReverseMatch, reverse
from django.utils.html import format_html
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed
from accesscontrol.engine.access import access, engine_of
from accesscontrol.engine.delete_checks import blocking_rows
from accesscontrol.managing.hidden_values import without_hidden_values
from accesscontrol.policy.registry import registry


def deleted_objects(
    site: AdminSite, request: HttpRequest, given: Any
) -> tuple[list[Any], dict[Any, int], set[Any], list[Any]]:
    """Replaces Django's `get_deleted_objects`, leaving out hidden rows and checking permissions in one batch.

    Returns the same four things: the nested list of names, the count for each model, the names of the models whose rows
    may not be deleted, and the rows that protect against the delete.
    """
    roots, viewer = list(given), access(request)
    if not roots:
        return [], {}, set(), []
    collector: Any = NestedObjects(using=router.db_for_write(type(roots[0])), origin=given)
    bypass.unenforced(collector.collect)(roots)
    chosen = set(roots)
    reached = [row for rows in collector.model_objs.values() for row in rows if row in chosen or _needs_own_check(row)]
    visible = set(Visibility(viewer).only_visible([*reached, *collector.protected]))
    cascaded = [row for row in reached if row not in chosen]
    refused = chosen - set(filter_allowed(viewer, roots, "delete"))
    needed = {row._meta.verbose_name for row in (*refused, *blocking_rows(engine_of(viewer), roots, cascaded))}
    # A ModelAdmin may refuse for reasons of its own. It is asked about the chosen rows, and about rows with no policy.
    for row in (row for row in reached if row in chosen or registry.find(type(row)) is None):
        if site.is_registered(type(row)) and not site.get_model_admin(type(row)).has_delete_permission(request, row):
            needed.add(row._meta.verbose_name)

    def tree(rows: Iterable[Model]) -> list[Any]:
        lines: list[Any] = []
        for row in rows:
            if row in visible and row not in seen:
                seen.add(row)
                below = tree(collector.edges.get(row, ()))
                lines += [_linked_name(site, row), below] if below else [_linked_name(site, row)]
        return lines

    without_hidden_values(viewer, list(visible - chosen))
    seen: set[Model] = set()
    protected = [_linked_name(site, row) for row in collector.protected if row in visible]
    if len(protected) < len(collector.protected):
        protected.append(_("Rows that you cannot view"))
    lines = tree(collector.edges.get(None, ()))
    # A row with no policy is as hidden as the row that leads to it.
    counted = [row for row in reached if row in (visible if has_policy(type(row)) else seen)]
    counts = Counter(row._meta.verbose_name_plural for row in counted)
    return lines, dict(counts), needed, protected


@bypass.unenforced
def check_inline(original: Callable[[], None]) -> None:
    """Wraps an inline form's check for protected related rows, so that it finds the hidden ones and names none."""
    try:
        original()
    except ValidationError as error:
        raise ValidationError(
            _("Other rows depend on this one, so it cannot be deleted."), "deleting_protected"
        ) from error


def _needs_own_check(row: Model) -> bool:
    """False for many-to-many links and this package's own rows, which are deleted with what they are about."""
    return not row._meta.auto_created and row._meta.app_label != "accesscontrol"


def _linked_name(site: AdminSite, row: Model) -> str:
    meta = row._meta
    try:
        url = reverse(f"{site.name}:{meta.app_label}_{meta.model_name}_change", args=[quote(row.pk)])
    except NoReverseMatch:
        return format_html("{}: {}", capfirst(meta.verbose_name), row)
    return format_html('{}: <a href="{}">{}</a>', capfirst(meta.verbose_name), url, row)

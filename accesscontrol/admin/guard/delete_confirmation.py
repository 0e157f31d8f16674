"""The delete confirmation, without the names or the number of hidden rows."""

from __future__ import annotations

from collections import Counter
from typing import Any

from django.contrib.admin.utils import NestedObjects, quote
from django.db import router
from django.db.models import Model
from django.urls import NoReverseMatch, reverse
from django.utils.html import format_html
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from accesscontrol.enforcement.reads.visibility import Visibility, filter_allowed
from accesscontrol.enforcement.relations import has_policy
from accesscontrol.engine.access import access
from accesscontrol.policy.registry import registry


def deleted_objects(site: Any, request: Any, given: Any) -> tuple[list[Any], dict[Any, int], set[Any], list[Any]]:
    """As Django's `get_deleted_objects`, judging the rows in one batch."""
    roots, mine = list(given), access(request)
    if not roots:
        return [], {}, set(), []
    collector: Any = NestedObjects(using=router.db_for_write(type(roots[0])), origin=given)
    collector.collect(roots)
    chosen = set(roots)
    reached = [row for rows in collector.model_objs.values() for row in rows if row in chosen or _counts(row)]
    visible = set(Visibility(mine).only_visible([*reached, *collector.protected]))
    deletable = set(filter_allowed(mine, reached, "delete"))
    needed = {row._meta.verbose_name for row in reached if row not in deletable}
    # An admin may have reasons of its own. Those of the model in hand are asked, and of models with no policy.
    for row in (row for row in reached if row in chosen or registry.find(type(row)) is None):
        if site.is_registered(type(row)) and not site.get_model_admin(type(row)).has_delete_permission(request, row):
            needed.add(row._meta.verbose_name)

    def tree(rows: Any) -> list[Any]:
        lines: list[Any] = []
        for row in rows:
            if row in visible and row not in seen:
                seen.add(row)
                below = tree(collector.edges.get(row, ()))
                lines += [_name(site, row), below] if below else [_name(site, row)]
        return lines

    seen: set[Model] = set()
    protected = [_name(site, row) for row in collector.protected if row in visible]
    if len(protected) < len(collector.protected):
        protected.append(_("Rows that you cannot view"))
    lines = tree(collector.edges.get(None, ()))
    # A row with no policy is as hidden as the row that leads to it.
    counted = [row for row in reached if row in (visible if has_policy(type(row)) else seen)]
    counts = Counter(row._meta.verbose_name_plural for row in counted)
    return lines, dict(counts), needed, protected


def _counts(row: Model) -> bool:
    """Links, and our own records, go with what they are about."""
    return not row._meta.auto_created and row._meta.app_label != "accesscontrol"


def _name(site: Any, row: Model) -> str:
    meta = row._meta
    try:
        url = reverse(f"{site.name}:{meta.app_label}_{meta.model_name}_change", args=[quote(row.pk)])
    except NoReverseMatch:
        return format_html("{}: {}", capfirst(meta.verbose_name), row)
    return format_html('{}: <a href="{}">{}</a>', capfirst(meta.verbose_name), url, row)

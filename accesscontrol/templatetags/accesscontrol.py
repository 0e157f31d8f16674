"""`{% load accesscontrol %}`. Each tag asks about the request's user, and is used with `as`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django import template
from django.core.paginator import Page
from django.db.models import Model, QuerySet

from accesscontrol import internals
from accesscontrol.current import current_access
from accesscontrol.enforcement.reads.template_rows import RowProxy, batch_of
from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.engine.named_permissions import MenuItem
from accesscontrol.policy.registry import registry

register = template.Library()

_STATE = "accesscontrol"


def _access(context: Any) -> Access:
    source = getattr(context, "request", None) or context.get("request") or context.get("user")
    return (current_access() if source is None else None) or access(source)


def _lists(values: Any) -> Iterator[list[Any]]:
    """The lists of rows that are already loaded, and those prefetched on their rows."""
    for value in values:
        if issubclass(type(value), Page):
            value = value.object_list
        if issubclass(type(value), Model):
            yield from _lists(internals.prefetched(value))
        elif issubclass(type(value), list | tuple) or (
            issubclass(type(value), QuerySet) and internals.is_evaluated(value)
        ):
            rows = [row for row in value if issubclass(type(row), Model)]
            yield rows
            yield [member for row in rows for members in internals.prefetched(row) for member in members]


def _siblings(context: Any, row: Any) -> list[Model]:
    """The rows that a loop is about to ask about. A loop does not show its list, so the context is searched for it."""
    if type(row) is RowProxy:
        return batch_of(row).rows
    return next((rows for rows in _lists(context.flatten().values()) if any(row is each for each in rows)), [])


@register.simple_tag(takes_context=True)
def can(context: Any, action: str, row: Any, field: str | None = None) -> bool:
    """`{% can "change" document as ok %}`, perhaps with `field="budget"`. False where there is no row."""
    if not isinstance(row, Model):
        return False
    # The bottom layer lasts for the whole render, included templates too.
    known = context.render_context.dicts[0].setdefault(_STATE, {})
    plain = internals.unwrap(row)
    if (id(plain), action, field) not in known:
        engine = engine_of(_access(context))
        plan = engine.plan(type(plain), action, field)
        rows = [plain, *(each for each in _siblings(context, row) if type(each) is type(plain))]
        verdicts = engine.judge((plan, each) for each in rows)
        known.update({(id(each), action, field): (each, ok) for each, ok in zip(rows, verdicts, strict=True)})
    return bool(known[id(plain), action, field][1])


@register.simple_tag(takes_context=True)
def can_any(context: Any, action: str, model: Any, field: str | None = None) -> bool:
    """`{% can_any "add" "docs.document" as ok %}`: whether some row could allow it."""
    return _access(context).can_any(action, registry.by_label(model).model, field)


@register.simple_tag(takes_context=True)
def has(context: Any, name: str) -> bool:
    """`{% has "reports.generate" as ok %}`, for any named permission, view or menu item."""
    return _access(context).has(name)


@register.simple_tag(takes_context=True)
def permitted_views(context: Any) -> list[str]:
    return _access(context).permitted_views()


@register.simple_tag(takes_context=True)
def permitted_menu(context: Any) -> list[MenuItem]:
    return _access(context).permitted_menu()

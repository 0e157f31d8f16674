"""Template tags that check the access of the request's user. Load them with `{% load accesscontrol %}`.

Each is used with `as`, to put its answer in a variable.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from django import template
from django.core.paginator import Page
from django.db.models import Model, QuerySet

from accesscontrol import internals
from accesscontrol.current import current_access
from accesscontrol.enforcement.reads.row_proxies import RowProxy, batch_of
from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.engine.named_permissions import MenuItem
from accesscontrol.policy.registry import registry

register = template.Library()

_CACHE_KEY = "accesscontrol"


def _access(context: template.Context) -> Access:
    """The access of the context's request or user; without either, of the current principal or an anonymous visitor."""
    source = getattr(context, "request", None) or context.get("request") or context.get("user")
    return (current_access() if source is None else None) or access(source)


def _is_loaded_list(value: Any) -> bool:
    if issubclass(type(value), list | tuple):
        return True
    return issubclass(type(value), QuerySet) and internals.is_evaluated(value)


def _loaded_lists(values: Iterable[Any]) -> Iterator[list[Any]]:
    """Yield the lists of rows among `values` that are already loaded, and those prefetched on their rows."""
    for value in values:
        if issubclass(type(value), Page):
            value = value.object_list
        if issubclass(type(value), Model):
            yield from _loaded_lists(internals.prefetched(value))
        elif _is_loaded_list(value):
            rows = [row for row in value if issubclass(type(row), Model)]
            yield rows
            yield [member for row in rows for members in internals.prefetched(row) for member in members]


def _siblings(context: template.Context, row: Any) -> list[Model]:
    """The loaded list that `row` is in, so that one batch can check all the rows of a `{% for %}` loop.

    A loop does not expose its list, so the context is searched for it.
    """
    if type(row) is RowProxy:
        return batch_of(row).rows
    return next((rows for rows in _loaded_lists(context.flatten().values()) if any(row is each for each in rows)), [])


@register.simple_tag(takes_context=True)
def can(context: Any, action: str, row: object, field: str | None = None) -> bool:
    """Whether the action is allowed on the row: `{% can "change" document as ok %}`.

    It also takes `field="budget"`. False if `row` is not a model instance.
    """
    if not isinstance(row, Model):
        return False
    # Answers are cached in the bottom layer, which lasts for the whole render, included templates too.
    answers = context.render_context.dicts[0].setdefault(_CACHE_KEY, {})
    plain = internals.unwrap(row)
    if (id(plain), action, field) not in answers:
        engine = engine_of(_access(context))
        plan = engine.plan(type(plain), action, field)
        rows = [plain, *(each for each in _siblings(context, row) if type(each) is type(plain))]
        verdicts = engine.check_rows((plan, each) for each in rows)
        answers.update({(id(each), action, field): (each, ok) for each, ok in zip(rows, verdicts, strict=True)})
    _row, allowed = answers[id(plain), action, field]
    return bool(allowed)


@register.simple_tag(takes_context=True)
def can_any(context: template.Context, action: str, model: str, field: str | None = None) -> bool:
    """Whether the action could be allowed on some row of a model: `{% can_any "add" "docs.document" as ok %}`."""
    return _access(context).can_any(action, registry.by_label(model).model, field)


@register.simple_tag(takes_context=True)
def has(context: template.Context, name: str) -> bool:
    """Whether the user has a named permission, view or menu item: `{% has "reports.generate" as ok %}`."""
    return _access(context).has(name)


@register.simple_tag(takes_context=True)
def permitted_views(context: template.Context) -> list[str]:
    """The names of the declared views that the user may open: `{% permitted_views as names %}`."""
    return _access(context).permitted_views()


@register.simple_tag(takes_context=True)
def permitted_menu(context: template.Context) -> list[MenuItem]:
    """The menu items that the user may see: `{% permitted_menu as items %}`."""
    return _access(context).permitted_menu()

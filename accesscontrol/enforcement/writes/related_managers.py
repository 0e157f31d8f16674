"""Adds to Django's related managers what the hooks on querysets cannot see: which relation a write is for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from django.db import router, transaction
from django.db.models import Model

from accesscontrol import bypass, internals
from accesscontrol.enforcement import scope, tables
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.writes import links, values
from accesscontrol.enforcement.writes.guard import guard_for
from accesscontrol.enforcement.writes.members import statements, writers
from accesscontrol.engine.denial_messages import denial
from accesscontrol.internals.hooks import forget_related_manager_classes, intercept, intercept_private
from accesscontrol.internals.related_managers import link_side, managed_row

Original = Callable[..., Any]


def _write(original: Original, manager: Any, *args: Any, **kwargs: Any) -> Any:
    row, side = managed_row(manager), link_side(manager)
    model = manager.model if side is None else side.through
    with ExitStack() as stack:
        stack.enter_context(statements.one_operation())
        if scope.is_enforcing() and (tables.is_protected(model) or writers.judges(model)):
            # Django's own block has no savepoint, so a refusal in it would leave the caller's transaction broken.
            stack.enter_context(transaction.atomic(using=router.db_for_write(model, instance=row)))
        if scope.reports() and (guard := guard_for("link")) is not None and guard.declares(type(row)):
            # That guard keeps the hidden members, as enforcement would.
            stack.enter_context(bypass.Block(bypass.UNREPORTED))
        if side is not None:
            stack.enter_context(links.through_manager(side))
        return original(manager, *args, **kwargs)


def _add_children(original: Original, manager: Any, *rows: Any, **kwargs: Any) -> Any:
    """Adding moves the rows by `update()`, which would pass a hidden one over in silence."""
    guard = guard_for("bulk")
    if guard is not None and guard.enforcing and has_policy(manager.model):
        keys = {row.pk for row in rows if isinstance(row, Model) and not row._state.adding}
        using = router.db_for_write(manager.model, instance=managed_row(manager))
        if values.only_keys(manager.model._base_manager.using(using), keys).count() < len(keys):
            raise denial(guard.access.principal, "view", model=manager.model)
    return original(manager, *rows, **kwargs)


def _get_queryset(original: Original, manager: Any) -> Any:
    """What was prefetched under enforcement lacks the hidden rows, which a total or a predicate has to count."""
    if not scope.is_enforcing() or bypass.seeing_everything() is None:
        return original(manager)
    with internals.without_prefetched(managed_row(manager)):
        return original(manager)


def _make_manager_class(has_children: bool, original: Original, *args: Any, **kwargs: Any) -> Any:
    kind = original(*args, **kwargs)
    intercept(kind, "get_queryset", _get_queryset)
    if has_children:
        intercept(kind, "add", _add_children)
    for name in {"add", "remove", "clear", "set"} & vars(kind).keys():
        intercept(kind, name, _write)
    return kind


def install() -> None:
    intercept_private("reverse manager", partial(_make_manager_class, True))
    intercept_private("generic manager", partial(_make_manager_class, True))
    intercept_private("link manager", partial(_make_manager_class, False))
    forget_related_manager_classes()

"""Keeps the trees and ordered lists of other packages right when the writer sees only some of their rows.

These packages work out positions outside `save()`, so their methods for that are named here.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from inspect import signature
from typing import Any

from django.db import router, transaction
from django.db.models import Model, OuterRef, Subquery, Window
from django.db.models.functions import RowNumber
from django.db.models.query_utils import DeferredAttribute

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.enforcement.writes import positions
from accesscontrol.enforcement.writes.positions import Layout
from accesscontrol.internals.hooks import intercept

Original = Callable[..., Any]


def _layout(model: Any, place: str, *derived: str) -> Layout:
    return Layout(model._meta.get_field(place), [each for each in model._meta.concrete_fields if each.name in derived])


def _placing(layout_of: Callable[[Any], Layout], original: Original, /, *args: Any, **kwargs: Any) -> Any:
    """Run a method of a manager or of a row. The row that it adds or moves is `node`, `instance` or else its own."""
    named, owner = signature(original).bind(*args, **kwargs).arguments, args[0]
    row = owner if isinstance(owner, Model) else named.get("node", named.get("instance"))
    model = owner.model if row is None else type(row)
    using = getattr(owner, "_db", None) or router.db_for_write(model, instance=row)
    call = partial(original, *args, **kwargs)
    return positions.place(model, row, using, layout_of(model), call, [*args, *kwargs.values()])


def _mptt_layout(model: Any) -> Layout:
    options = model._mptt_meta
    derived = options.left_attr, options.right_attr, options.tree_id_attr, options.level_attr
    return _layout(model, options.parent_attr, *derived)


def _forget_sort_value(row: Model, name: str, **kwargs: Any) -> None:
    """django-mptt keeps a copy of the fields in `order_insertion_by`."""
    if name in (copies := vars(row).get("_mptt_cached_fields", {})):
        copies[name] = DeferredAttribute


def _hook_mptt(module: Any) -> None:
    for name in ("insert_node", "move_node", "rebuild", "partial_rebuild", "build_tree_nodes"):
        intercept(module.TreeManager, name, partial(_placing, _mptt_layout))
    # Its end finishes the writes in its block, which were judged and may have deleted the writer's last grant.
    module.TreeManager.delay_mptt_updates = bypass.unenforced_around(module.TreeManager.delay_mptt_updates)
    hidden_fields.unloaded.connect(_forget_sort_value)


def _treebeard_layout(model: Any) -> Layout:
    derived = [name for name in model.MOVENODE_FORM_EXCLUDED_FIELDS if name != "parent"]
    return _layout(model, model.TREEBEARD_IDENTIFYING_FIELD, *derived)


def _treebeard_placing(original: Original, manager: Any, /, *args: Any, **kwargs: Any) -> Any:
    result = None
    try:
        return (result := _placing(_treebeard_layout, original, manager, *args, **kwargs))
    finally:
        for row in (result, *args, *kwargs.values()) if scope.hides() else ():
            if isinstance(row, Model):
                # It may have been loaded by code that sees the whole table.
                vars(row).pop("_cached_parent_obj", None)


def _move_beside_any_root(original: Original, manager: Any, node: Model, target: Any, pos: str | None = None) -> Any:
    """To make a node a root, the form moves it beside the first root that it sees, and it may see none."""
    return original(manager, node, target or manager.get_first_root_node(), pos)


def _hook_treebeard(module: Any) -> None:
    for kind in (each for each in vars(module).values() if getattr(each, "__module__", None) == module.__name__):
        if isinstance(kind, type) and issubclass(kind, module.NodeManager):
            intercept(kind, "move", _move_beside_any_root)
            for name in vars(kind).keys() & {"add_root", "add_child", "add_sibling", "move", "fix_tree"}:
                intercept(kind, name, _treebeard_placing)


def _initial_position(original: Original, form: Any, instance: Model) -> Any:
    """Show a node whose parent is hidden as a root. It is moved only if that is changed."""
    if scope.hides():
        nodes = form._meta.model.objects
        parent = bypass.unenforced(nodes.get_parent)(copy.copy(instance), update=True)
        if parent is not None and not nodes.tree_model.objects.filter(pk=parent.pk).exists():
            position = "sorted-child" if form.is_sorted else "first-child"
            return {"treebeard_ref_node": None, "treebeard_position": position}
    return original(form, instance)


def _hook_treebeard_form(module: Any) -> None:
    intercept(import_module("treebeard.forms").MoveNodeForm, "_get_initial", _initial_position)


def _swap(original: Original, row: Model, replacement: Model) -> Any:
    """It moves both rows, so a refusal of the second must undo the first."""
    with transaction.atomic(using=router.db_for_write(type(row), instance=row)):
        return original(row, replacement)


def _numbering(original: Original, queryset: Any, objs: Any, *args: Any, **kwargs: Any) -> Any:
    rows = list(objs)
    create = partial(original, queryset, rows, *args, **kwargs)
    return positions.shifting(create, rows, bypass.LOOKING) if scope.hides() else create()


def _hook_ordered_model(module: Any) -> None:
    for name in ("to", "above", "below", "top", "bottom"):
        intercept(module.OrderedModelBase, name, partial(_placing, lambda kind: _layout(kind, kind.order_field_name)))
    intercept(module.OrderedModelBase, "swap", _swap)
    intercept(module.OrderedModelQuerySet, "bulk_create", _numbering)


def _can_read_table_directly(original: Original, compiler: Any) -> bool:
    """django-tree-queries has a short cut that names the table in raw SQL."""
    return not scope.hides() and original(compiler)


def _ranked_rows(original: Original, compiler: Any) -> Any:
    """The rows that the tree is built from. One whose parent is hidden is a root, or nothing would lead to it."""
    if not scope.hides():
        return original(compiler)
    query = compiler.query
    rows, order = query.get_rank_table_query().order_by(), query.get_sibling_order()
    parent = Subquery(rows.model._base_manager.filter(pk=OuterRef("parent")).order_by().values("pk"))
    rank = Window(RowNumber(), order_by=order)
    ranked = rows.values(*query.get_tree_fields().values(), "pk", visible_parent=parent, rank_order=rank)
    return ranked.query.get_compiler(connection=compiler.connection).as_sql()


def _hook_tree_queries(module: Any) -> None:
    intercept(module.TreeCompiler, "_can_skip_rank_table", _can_read_table_directly)
    intercept(module.TreeCompiler, "get_rank_table", _ranked_rows)


def _hook_tree_node(module: Any) -> None:
    # It looks for a loop, which may pass through hidden rows.
    intercept(module.TreeNode, "clean", _clean_node)


def _clean_node(original: Original, row: Model) -> Any:
    clean = partial(original, row)
    return positions.shifting(clean, [row], bypass.LOOKING) if scope.hides() else clean()


_BY_MODULE = {
    "mptt.managers": _hook_mptt,
    "treebeard.al_tree": _hook_treebeard,
    "treebeard.ltree": _hook_treebeard,
    "treebeard.mp_tree": _hook_treebeard,
    "treebeard.ns_tree": _hook_treebeard,
    "treebeard.models": _hook_treebeard_form,
    "ordered_model.models": _hook_ordered_model,
    "tree_queries.compiler": _hook_tree_queries,
    "tree_queries.models": _hook_tree_node,
}


def install() -> None:
    """Hook those of the packages that the project's models have imported."""
    for name, hook in _BY_MODULE.items():
        # treebeard kept these methods on its models before version 7.
        too_old = name.startswith("treebeard.") and not hasattr(sys.modules.get("treebeard.models"), "NodeManager")
        if name in sys.modules and not too_old:
            hook(sys.modules[name])

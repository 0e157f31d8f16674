"""The system check of paths that lead to rows which a default manager leaves out, such as soft-deleted ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from django.core.checks import CheckMessage
from django.db.models import Model, Q

from accesscontrol import internals
from accesscontrol.inspection.checks.messages import warning
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Field, Hop, Path, lookup_path, stays_on_row
from accesscontrol.policy.rules import Granted, May, Rule, Where, leaves

_HINT = (
    "Rules read whole tables. Test the manager's column in the same where(), or in require. "
    "If those rows are meant to count, silence this check."
)


def check_filtering_managers(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn where a path's model has a default manager that filters by a column which the rule ignores (W012)."""
    require, found = policy.declared.require, {}
    for name, hops in [("parent", policy.lineage[-1][0][:1]), ("realm", policy.realm if policy.declared.realm else ())]:
        tested = _columns(policy, (rule for *_, rule in policy.declared_rules()))
        found.update(dict.fromkeys((name, model) for model in _unfiltered(hops or (), tested)))
    for attribute, action, rule in policy.declared_rules():
        tested = _columns(policy, [rule, *(require[each] for each in ("*", action) if each in require)])
        for hops in _joins(policy, rule):
            found.update(dict.fromkeys((f"{attribute}[{action!r}]", model) for model in _unfiltered(hops, tested)))
    for name, model in found:
        message = (
            f"{name} of {policy.label} leads to {model._meta.label}, whose default manager leaves rows out. "
            "Those rows, such as soft-deleted ones, still count here."
        )
        yield warning("W012", message, _HINT, policy.model)


def _joins(policy: BoundPolicy, rule: Rule) -> Iterator[tuple[Hop, ...]]:
    for leaf in leaves(rule):
        if isinstance(leaf, Granted | May):
            yield policy.related(leaf)[0]
        elif isinstance(leaf, Where):
            yield from (path.hops for path in _paths(policy.model, leaf.condition))


def _paths(model: type[Model], condition: Q) -> Iterator[Path]:
    for child in condition.children:
        if isinstance(child, Q):
            yield from _paths(model, child)
        elif isinstance(child, tuple):
            yield lookup_path(model, child[0])


def _columns(policy: BoundPolicy, rules: Iterable[Rule]) -> set[Field]:
    """The columns, of any model, that these rules test."""
    conditions = [leaf.condition for rule in rules for leaf in leaves(rule) if isinstance(leaf, Where)]
    return {path.column for condition in conditions for path in _paths(policy.model, condition)}


def _unfiltered(hops: tuple[Hop, ...], tested: set[Field]) -> Iterator[type[Model]]:
    for hop in () if stays_on_row(hops) else hops:
        columns = _manager_columns(hop.model)
        if columns is not None and tested.isdisjoint(columns):
            yield hop.model


def _manager_columns(model: type[Model]) -> set[Any] | None:
    try:
        return internals.filtered_columns(model._default_manager.all())
    except Exception:  # noqa: BLE001 - a manager that needs a request or a tenant may fail in any way without one
        return None

"""In report mode, reports the hidden rows that a request has prefetched when code other than a guard uses them.

Whatever else enforcement would change about the prefetch, such as an annotation or the order, is reported at once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.db.models import Model, Prefetch, prefetch_related_objects

from accesscontrol import internals
from accesscontrol.enforcement import report, scope
from accesscontrol.enforcement.model_fields import back_field, has_policy, is_many, relation_at, takes_queryset
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.engine.plan import nodes
from accesscontrol.internals.hooks import intercept_private
from accesscontrol.policy.lookups.paths import base_field

_TRIAL = "_accesscontrol_trial"


def _prefetch(original: Callable[..., Any], rows: list[Model], manager: Any, lookup: Any, level: int) -> Any:
    load = partial(original, rows, manager, lookup, level)
    if not scope.reports() or getattr(scope.current_scope(), "request", None) is None:
        return load()
    attribute, given = internals.prefetch_step(lookup, level)
    relation = relation_at(rows[0].__class__, attribute) if attribute else None
    if not (attribute and relation and is_many(relation) and takes_queryset(relation)):
        return load()
    members = relation.related_model._default_manager.all() if given is None else given
    if not has_policy(members.model) or not internals.can_be_filtered(members):
        return load()
    before = [internals.prefetched_names(row) for row in rows]
    with report.collecting() as findings:
        loaded = load()
    if findings:
        _report_visible_part(rows, attribute, members, back_field(relation))
        on_use = partial(_report_use, members.model._meta.label)
        for row, names in zip(rows, before, strict=True):
            internals.watch_prefetched(row, internals.prefetched_names(row) - names, on_use)
    return loaded


def _report_visible_part(rows: list[Model], attribute: str, members: Any, field: str | None) -> None:
    """Run the prefetch again without the rows that a guard would withhold, so that it is reported like any query."""
    visibility, key = Visibility(scope.principal_access()), members.model._meta.pk
    loaded = [member for row in rows for member in getattr(row, attribute).all()]
    hidden = set(loaded) - set(visibility.only_visible(loaded, field))
    others = nodes.negate(nodes.keys(key, [base_field(key).get_prep_value(member.pk) for member in hidden]))
    shown = visibility.engine.prefilter(visibility.engine.plan_from_node(others), members)
    rows = visibility.only_visible(rows)
    prefetch_related_objects(rows, Prefetch(attribute, shown, to_attr=_TRIAL))
    for row in rows:
        vars(row).pop(_TRIAL, None)


def _report_use(label: str) -> None:
    if scope.reports():
        report.note(
            report.place(label), f"Enforcement would change the prefetched rows of {label}, which are used here."
        )


def install() -> None:
    intercept_private("prefetch", _prefetch)

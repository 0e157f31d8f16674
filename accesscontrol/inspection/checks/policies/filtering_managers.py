"""The system check of paths that lead to rows which a default manager leaves out, such as soft-deleted ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from django.contrib.auth import get_user_model
from django.core.checks import CheckMessage
from django.db.models import Model

from accesscontrol import internals
from accesscontrol.inspection.checks.messages import warning
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Field, Hop, Path, lookup_path, relation_path, stays_on_row
from accesscontrol.policy.members import member_rules_of
from accesscontrol.policy.rules import Every, Granted, May, Rule, UserIs, Where, leaves, lookups_in, own_leaves

_HINT = (
    "Rules read whole tables. Test the manager's column in the same where(), or in require, which "
    "members and role_rules do not follow. If those rows are meant to count, silence this check."
)


def check_filtering_managers(policy: BoundPolicy) -> Iterator[CheckMessage]:
    """Warn where a path's model has a default manager that filters by a column which the rule ignores (W012)."""
    for name, model in dict.fromkeys([*_in_rules(policy), *_in_member_rules(policy)]):
        message = (
            f"{name} of {policy.label} leads to {model._meta.label}, whose default manager leaves rows out. "
            "Those rows, such as soft-deleted ones, still count here."
        )
        yield warning("W012", message, _HINT, policy.model)


def _in_rules(policy: BoundPolicy) -> Iterator[tuple[str, type[Model]]]:
    """Each such model that `parent`, `realm` or a rule leads to, with the name of that attribute."""
    require, tested = policy.declared.require, _columns(policy, (rule for *_, rule in policy.declared_rules()))
    for name, steps in [
        ("parent", policy.parent_steps),
        ("realm", policy.tenant_steps if policy.declared.realm else []),
    ]:
        yield from ((name, model) for hops, _above in steps for model in _unfiltered(hops, tested))
    for attribute, action, rule in policy.declared_rules():
        tested = _columns(policy, [rule, *(require[each] for each in ("*", action) if each in require)])
        for hops in _joins(policy, rule):
            yield from ((f"{attribute}[{action!r}]", model) for model in _unfiltered(hops, tested))


def _in_member_rules(policy: BoundPolicy) -> Iterator[tuple[str, type[Model]]]:
    """The same for `members`, `subteams` and `role_rules`, to which `require` does not apply."""
    for source in (each for each in member_rules_of([policy]) if each.policy is policy):
        name = "members" if source.role is None else f"role_rules[{source.role!r}]"
        tested = _columns(policy, [source.rule])
        yield from ((name, model) for hops in _joins(policy, source.rule) for model in _unfiltered(hops, tested))
        # A team that is itself soft-deleted keeps its members.
        if source.role is None and _leaves_rows_out(policy.model, tested):
            yield name, policy.model
    for hops, below in policy.subteams:
        tested = _columns(below, [] if below.members is None else [below.members])
        yield from (("subteams", model) for model in _unfiltered(hops, tested))


def _joins(policy: BoundPolicy, rule: Rule) -> Iterator[tuple[Hop, ...]]:
    yield from (relation_path(policy.model, leaf.path) for leaf in own_leaves(rule) if isinstance(leaf, Every))
    yield from (policy.related(leaf)[0] for leaf in leaves(rule) if isinstance(leaf, Granted | May))
    yield from (path.hops for path in _paths(policy, rule))


def _paths(policy: BoundPolicy, rule: Rule) -> Iterator[Path]:
    for leaf in leaves(rule):
        if isinstance(leaf, Where | UserIs):
            model = policy.model if isinstance(leaf, Where) else get_user_model()
            yield from (lookup_path(model, each[0]) for each in lookups_in(leaf.condition) if isinstance(each, tuple))


def _columns(policy: BoundPolicy, rules: Iterable[Rule]) -> set[Field]:
    """The columns, of any model, that these rules test."""
    return {path.column for rule in rules for path in _paths(policy, rule)}


def _unfiltered(hops: tuple[Hop, ...], tested: set[Field]) -> list[type[Model]]:
    return [] if stays_on_row(hops) else [hop.model for hop in hops if _leaves_rows_out(hop.model, tested)]


def _leaves_rows_out(model: type[Model], tested: set[Field]) -> bool:
    columns = _manager_columns(model)
    return columns is not None and tested.isdisjoint(columns)


def _manager_columns(model: type[Model]) -> set[Any] | None:
    try:
        return internals.filtered_columns(model._default_manager.all())
    except Exception:  # noqa: BLE001 - a manager that needs a request or a tenant may fail in any way without one
        return None

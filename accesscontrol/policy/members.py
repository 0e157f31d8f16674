"""What policies say of who is in a team or a tenant, and of who holds a role by rule."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from django.apps import apps
from django.contrib.auth import get_user_model
from django.db.models import F, Model, Q

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy import rules
from accesscontrol.policy.lookups.me import me_paths_in
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import Field, Hop, hops_of, lookup_path, relation_path

if TYPE_CHECKING:
    from accesscontrol.policy.bound import BoundPolicy


class MemberRule(NamedTuple):
    """A rule that pairs users with rows of one model: as their members or, with `role`, as holders of it there."""

    policy: BoundPolicy
    rule: rules.Rule
    role: str | None = None


class Read(NamedTuple):
    """A column that a member rule reads, on the rows that `hops` lead to from the rule's own row, or from the user."""

    hops: tuple[Hop, ...]
    column: Field
    from_user: bool = False


def member_rules_of(policies: Iterable[BoundPolicy]) -> list[MemberRule]:
    """The `members` of these policies, each after those of its `subteams`, and then their `role_rules`."""
    teams, below = [each for each in policies if each.team is each], dict["BoundPolicy", list["BoundPolicy"]]()
    for team in teams:
        below[team] = [inner for _, inner in team.subteams if inner is not team]
        teams += [inner for inner in below[team] if inner not in teams]
    try:
        found = [MemberRule(team, cast(rules.Rule, team.members)) for team in TopologicalSorter(below).static_order()]
    except CycleError as error:
        circle = " -> ".join(each.label for each in error.args[1])
        raise ConfigurationError(f"subteams lead in a circle through several models: {circle}.") from error
    return found + [
        MemberRule(each, rule, slug) for each in policies for slug, rule in each.declared.role_rules.items()
    ]


def membership_tables(source: MemberRule) -> list[type[Model]]:
    """The project's own models that the rule reaches by a to-many relation, such as a table of seats."""
    found = {hop.model: None for read in reads_of(source) or () if not read.from_user for hop in read.hops if hop.many}
    accounts = (get_user_model(), apps.get_model("auth.Group"))
    return [model for model in found if not model._meta.auto_created and model not in accounts]


def reads_of(source: MemberRule) -> list[Read] | None:
    """The columns that the rule and its policy's `subteams` compare or join by. None if that cannot be told."""
    return None if None in _all_reads(source) else known_reads_of(source)


def known_reads_of(source: MemberRule) -> list[Read]:
    """Those of the columns that can be told."""
    return list(dict.fromkeys(each for each in _all_reads(source) if each is not None))


def _all_reads(source: MemberRule) -> Iterator[Read | None]:
    yield from _rule_reads(source.policy.model, source.rule)
    for hops, _below in source.policy.subteams if source.role is None else ():
        yield from _joins(hops)


def _rule_reads(model: type[Model], rule: rules.Rule) -> Iterator[Read | None]:
    for leaf in rules.own_leaves(rule):
        if isinstance(leaf, rules.Where):
            yield from _condition_reads(model, leaf.condition)
        elif isinstance(leaf, rules.UserIs):
            yield from (each and each._replace(from_user=True) for each in _condition_reads(_users(), leaf.condition))
        elif isinstance(leaf, rules.Every):
            hops = relation_path(model, leaf.path)
            yield from _joins(hops)
            for each in _rule_reads(hops[-1].model, leaf.rule):
                yield each if each is None or each.from_user else each._replace(hops=hops + each.hops)


def _condition_reads(model: type[Model], condition: Q) -> Iterator[Read | None]:
    for child in rules.lookups_in(condition):
        if not isinstance(child, tuple):
            yield None
            continue
        name, value = child[0], child[1]
        items: Any = value if isinstance(value, list | tuple | set | frozenset) else [value]
        for path in (
            lookup_path(model, each) for each in (name, *(vars(item)["name"] for item in items if type(item) is F))
        ):
            yield from _joins(path.hops)
            yield None if path.opaque else Read(path.hops, path.column)
        if any(hasattr(item, "resolve_expression") and type(item) not in (F, Now) for item in items):
            yield None
        for steps in me_paths_in(value):
            yield from () if steps[:1] in ((), ("pk",), ("claims",)) else _user_reads((), steps)


def _user_reads(hops: tuple[Hop, ...], steps: tuple[str, ...]) -> Iterator[Read | None]:
    """What is read along attributes such as `profile.company_id`, from the row that `hops` lead to from the user."""
    meta = (hops[-1].model if hops else _users())._meta
    columns = {field.attname: field for field in meta.concrete_fields}
    by_name: dict[Any, Any] = {each.name: each for each in (*meta.fields, *meta.many_to_many) if each.is_relation}
    by_name |= {each.get_accessor_name(): each for each in meta.related_objects}
    if steps[0] in columns or steps[0] == "pk":
        yield Read(hops, columns.get(steps[0], meta.pk), from_user=True)
    elif steps[0] not in by_name or (further := hops_of(by_name[steps[0]])) is None:
        yield None
    else:
        hops += further
        yield from (each._replace(from_user=True) for each in _joins(hops))
        if steps[1:]:
            yield from [None] if any(hop.many for hop in further) else _user_reads(hops, steps[1:])
        elif any(hop.many for hop in further):
            # Its manager may filter by any of them.
            yield from (Read(hops, each, from_user=True) for each in hops[-1].model._meta.concrete_fields)


def _joins(hops: tuple[Hop, ...]) -> Iterator[Read]:
    for position, hop in enumerate(hops):
        yield Read(hops[:position], hop.local)
        yield Read(hops[: position + 1], hop.remote)


def _users() -> type[Model]:
    return get_user_model()

"""What policies say of who is in a team or a tenant, and of who holds a role by rule."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from django.contrib.auth import get_user_model
from django.db.models import F, Model, Q

from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy import rules
from accesscontrol.policy.lookups.me import me_paths_in
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import Field, Hop, lookup_path, relation_path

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


def reads_of(source: MemberRule) -> list[Read] | None:
    """The columns that the rule and its policy's `subteams` compare or join by. None if that cannot be told."""
    found = list(_rule_reads(source.policy.model, source.rule))
    for hops, _below in source.policy.subteams if source.role is None else ():
        found += _joins(hops)
    return None if None in found else list(dict.fromkeys(each for each in found if each is not None))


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
        yield from (_user_column(steps) for steps in me_paths_in(value) if steps[:1] not in ((), ("pk",), ("claims",)))


def _user_column(steps: tuple[str, ...]) -> Read | None:
    columns = {field.attname: field for field in _users()._meta.concrete_fields}
    return Read((), columns[steps[0]], from_user=True) if steps[0] in columns else None


def _joins(hops: tuple[Hop, ...]) -> Iterator[Read]:
    for position, hop in enumerate(hops):
        yield Read(hops[:position], hop.local)
        yield Read(hops[: position + 1], hop.remote)


def _users() -> type[Model]:
    return get_user_model()

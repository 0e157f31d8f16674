"""Finds the users or teams who may perform an action on a row, by checking each user's plan against that row."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cache, partial
from itertools import islice
from typing import Any

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import Model, QuerySet

from accesscontrol import bypass, internals
from accesscontrol.batching import BATCH
from accesscontrol.engine.engine import Engine, Question
from accesscontrol.engine.given import given_of
from accesscontrol.engine.holdings.all_users import AllHoldings, live, with_text
from accesscontrol.engine.holdings.loading import FromRules, Holdings
from accesscontrol.engine.holdings.statement import COLUMNS
from accesscontrol.engine.members.all_users import AllMembers, Nesting
from accesscontrol.engine.plan import nodes, walls
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import Below, Keys, Node, Predicate, Related, Source, Stored
from accesscontrol.engine.principal import NOTHING_GIVEN, Principal, realm_key
from accesscontrol.engine.rows import comparisons, in_python
from accesscontrol.engine.rows.ancestors import ancestors, scopes_of
from accesscontrol.engine.rows.batch import UNKNOWN, CheckBatch, value_of
from accesscontrol.engine.rows.in_python import Answers, Check
from accesscontrol.engine.sql import expression
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.holders import GROUP
from accesscontrol.models.records import primary_database, team_key
from accesscontrol.models.row_keys import key_column, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.me import me_paths_in
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import Where, lookups_in

#: MySQL joins 61 tables at most, and SQLite 64.
MAX_JOINS = 20


@bypass.unenforced
def who(
    action: str,
    row: Model,
    field: str | None = None,
    *,
    holders: type[Model] | None = None,
    given: Mapping[str, Any] | None = None,
) -> QuerySet[Any]:
    """A queryset of the users for whom `can()` allows the action on the row, with these `given` values.

    Roles that only a token's claims give are not stored, so they do not count.

    With `holders`, a model of teams or `Group`, it is the teams that it is enough to be a member of. What depends on
    the person, such as `me` or a predicate, gives nothing then. The teams of other tenants are left out.
    """
    row, users, values = internals.unwrap(row), get_user_model(), given_of(given) or NOTHING_GIVEN
    # Mistakes are raised even if there is no user to ask about.
    Engine(Principal(users()), Holdings()).plan(type(row), action, field)
    model, question = users if holders is None else holders, (type(row), action, field)
    if isinstance(model, type) and issubclass(model, users._meta.concrete_model or users):
        allowed = list(_allowed_users(question, row, values))
    else:
        allowed = list(_allowed_teams(model, question, row, values))
    return rows_with_keys(model, allowed)


def rows_with_keys(model: type[Model], allowed: list[Any]) -> QuerySet[Any]:
    """A queryset of the rows that have these primary keys, however many they are."""
    key, rows = model._meta.pk, model._default_manager
    # Not `pk__in`, which has a parameter for each key.
    found = nodes.keys(key, map(base_field(key).get_prep_value, allowed))
    return rows.filter(expression.condition(found, model)) if allowed else rows.none()


async def awho(
    action: str,
    row: Model,
    field: str | None = None,
    *,
    holders: type[Model] | None = None,
    given: Mapping[str, Any] | None = None,
) -> QuerySet[Any]:
    """The async version of `who()`."""
    return await sync_to_async(who)(action, row, field, holders=holders, given=given)


def engines_of_users(given: Mapping[str, Any] = NOTHING_GIVEN) -> Iterator[Engine]:
    """An engine for each user, with no query for each."""
    all_holdings, users = AllHoldings(), get_user_model()._default_manager
    nothing_held = all_holdings.of_holders((), FromRules())
    members = AllMembers(lambda user: Engine(Principal(user), nothing_held).planner)
    prepare = base_field(users.model._meta.pk).get_prep_value
    for user in with_me_relations(users.using(primary_database()).order_by(), all_holdings).iterator(chunk_size=BATCH):
        yield Engine(Principal(user, given=given), all_holdings.holdings_of(user, members.of_user(prepare(user.pk))))


def _allowed_users(question: Question, row: Model, given: Mapping[str, Any]) -> Iterator[Any]:
    row_data = _RowData()
    stream = (
        (each.principal, row_data.closure(each.plan(*question).node, each.principal))
        for each in engines_of_users(given)
    )
    while batch := list(islice(stream, BATCH)):
        verdicts = CheckBatch(batch[-1][0]).run([(check, row) for _, check in batch])
        yield from (principal.user.pk for (principal, _), verdict in zip(batch, verdicts, strict=True) if verdict)


def _allowed_teams(model: Any, question: Question, row: Model, given: Mapping[str, Any]) -> Iterator[Any]:
    policy = registry.find(model) if isinstance(model, type) else None
    team = policy and policy.team
    if team is None and not (isinstance(model, type) and issubclass(model, Group)):
        raise ConfigurationError(f"holders= takes Group, or a model whose policy has members, not {model!r}.")
    principal, all_holdings, row_data, nesting = Principal.any_member(given), AllHoldings(), _RowData(), Nesting()
    tenant_rows = [each for each in scopes_of(row) if registry.get(type(each)).tenant is not None]
    tenants = [realm_key(each) for each in tenant_rows]
    candidates, nobody = model._default_manager.using(router.db_for_write(model)), Engine(principal, Holdings())
    if policy is not None and policy.is_walled and tenants:
        here = _of_no_other_tenant(nobody.coverage, policy, tenant_rows)
        candidates = nobody.prefilter(nobody.plan_from_node(here), candidates.all())
    # Teams that hold the same get the same answer.
    alike: dict[frozenset[str], list[Any]] = defaultdict(list)
    key = Group._meta.pk if team is None else team.key
    prepare, holding = base_field(key).get_prep_value, cache(lambda each: all_holdings.holding([team_key(*each)]))
    for pk, own in candidates.order_by().values_list("pk", key.attname):
        if team is None:
            held = all_holdings.holding([f"{GROUP}{own}"])
        else:
            held = [name for each in nesting.with_those_above([(team, prepare(own))]) for name in holding(each)]
        alike[frozenset(held)].append(pk)
    checks = []
    for holders in alike:
        holdings = all_holdings.of_holders(holders, FromRules())
        holdings.realms = dict.fromkeys(tenants)
        node = nodes.rewrite(Engine(principal, holdings).plan(*question).node, _without_predicates)
        checks.append((row_data.closure(node, principal), row))
    for keys, verdict in zip(alike.values(), CheckBatch(principal).run(checks), strict=True):
        yield from keys if verdict else ()


def _of_no_other_tenant(coverage: Coverage, policy: BoundPolicy, tenants: list[Model]) -> Node:
    """A node for the teams of these tenants, of those inside the innermost, and of none."""
    outer = {above for each in tenants if len(tenants) > 1 for above in scopes_of(each)[1:]}
    keys = [realm_key(each) for each in tenants]
    return nodes.any_of(
        walls.in_tenant(coverage, policy, lambda tenant: walls.rows_named(tenant, keys)),
        walls.in_tenants(coverage, policy, [realm_key(each) for each in tenants if each not in outer]),
        nodes.negate(walls.in_any_tenant(coverage, policy)),
    )


def _without_predicates(node: Node, positive: bool) -> Node | None:
    return (nodes.FALSE if positive else nodes.TRUE) if isinstance(node, Predicate) else None


class _RowData:
    """The rows and records related to one row, fetched once instead of once for each user's plan."""

    def __init__(self) -> None:
        self._answers: Answers = {}
        self._fetched: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, fetch: Callable[[], Any]) -> Any:
        if key not in self._fetched:
            self._fetched[key] = fetch()
        return self._fetched[key]

    def closure(self, node: Node, principal: Principal) -> Check:
        """Like `in_python.closure`, but the function uses the shared data."""
        return in_python.closure(node, self._answers, partial(self._override, principal))

    def _override(self, principal: Principal, node: Node) -> Check | None:
        match node:
            case Stored():
                return partial(self._is_stored, node)
            case Related(part=Keys() as part) if node.hop.many and comparisons.compares_like_python(part.column):
                return partial(self._has_member, node, part)
            case Related():
                return in_python.across(node.hop, self.closure(node.part, principal), None)
            case Below():
                return partial(self._is_below, node, self.closure(node.part, principal))
            case Predicate():

                def bound(_principal: Principal, row: Model) -> object:
                    return node.function(principal, row)

                self._fetched[id(bound)] = bound
                return lambda row, check_batch: None if check_batch is None else check_batch.call(bound, row)
        return None

    def _is_stored(self, node: Stored, row: Model, check_batch: CheckBatch | None) -> bool | None:
        value, source = value_of(row, node.column, check_batch), node.source
        if value is UNKNOWN:
            return None
        if value is None:
            return False
        key = to_stored(source.key, value)
        records = self._once((source.content_type, key, source.role is None), partial(_records_on, source, key))
        found = (record for holder in source.holders for record in records.get(holder, ()))
        if source.role is not None:
            return (source.role,) in found
        return any(
            mask & source.mask and name in source.fields and text == source.condition for mask, name, text in found
        )

    def _has_member(self, node: Related, part: Keys, row: Model, check_batch: CheckBatch | None) -> bool | None:
        """Whether a related row has one of the keys. Uses a set, as a loop for each user would be quadratic."""
        value = value_of(row, node.hop.local, check_batch)
        if value is None:
            return False
        members = None if check_batch is None or value is UNKNOWN else check_batch.across(node.hop, row, value)
        if members is None:
            return None
        prepare, name = base_field(part.column).get_prep_value, part.column.attname
        held = self._once((node.hop, value, part.column), lambda: {prepare(getattr(each, name)) for each in members})
        return not part.values.isdisjoint(held)

    def _is_below(self, node: Below, inner: Check, row: Model, check_batch: CheckBatch | None) -> bool | None:
        above = self._once((node.hop, getattr(row, node.hop.local.attname)), lambda: ancestors(row, node.hop))
        passes = self._once((node.between, "passes"), lambda: in_python.closure(node.between, self._answers))
        found = []
        for each in above:
            found.append(inner(each, check_batch))
            if not (goes_on := passes(each, check_batch)):
                found.append(goes_on)
                break
        if True in found:
            return True
        return None if None in found else False


def _records_on(source: Source, key: Any) -> dict[str, list[tuple[Any, ...]]]:
    """By holder, the grants on one row or the assignments on it."""
    on = {"content_type": source.content_type, key_column(source.key): key}
    if source.role is None:
        stored = with_text(live(Grant).filter(**on)).values_list("holder_key", "mask", "field", "text")
    else:
        stored = live(Assignment).filter(**on).values_list("holder_key", "role")
    found = defaultdict(list)
    for holder, *rest in stored:
        found[holder].append(tuple(rest))
    return found


def with_me_relations(users: QuerySet[Any], all_holdings: AllHoldings) -> QuerySet[Any]:
    """Add `select_related()` and `prefetch_related()` for the relations that `me.…` values will follow."""
    joined: set[str] = set()
    for steps in sorted(set(_me_paths(all_holdings))):
        model: Any = users.model
        path: list[str] = []
        for step in steps:
            forward = {each.name: each for each in (*model._meta.fields, *model._meta.many_to_many)}
            relation = (forward | {each.get_accessor_name(): each for each in model._meta.related_objects}).get(step)
            if relation is None or relation.related_model is None:
                break
            if relation.one_to_many or relation.many_to_many:
                users = users.prefetch_related("__".join([*steps[: len(path)], step]))
                break
            model, path = relation.related_model, [*path, relation.name]
            joined.add("__".join(path))
            if len(joined) > MAX_JOINS:
                users = users.prefetch_related("__".join(steps[: len(path)]))
            else:
                users = users.select_related("__".join(path))
    return users


def _me_paths(all_holdings: AllHoldings) -> Iterator[tuple[str, ...]]:
    """The attribute path of each `me.…` value in the policies and in the stored conditions."""

    for *_, rule in registry.leaves():
        for lookup in lookups_in(rule.condition) if isinstance(rule, Where) else ():
            yield from me_paths_in(lookup[1]) if isinstance(lookup, tuple) else ()
    position = COLUMNS.index("condition") + 1
    stored: list[Any] = []
    for text in {row[position] for held in all_holdings.rows.values() for row in held} - {None}:
        json.loads(text, object_hook=lambda found: stored.append(found.get(stored_conditions.ME)))
    yield from (tuple(map(str, steps)) for steps in stored if isinstance(steps, list))

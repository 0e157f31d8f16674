"""Finds the users who may perform an action on a row, by checking each user's plan against that row."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.db.models import Model, Q, QuerySet

from accesscontrol import bypass, internals
from accesscontrol.batching import BATCH
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.all_users import AllHoldings, live, with_text
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.holdings.statement import COLUMNS
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import Below, Keys, Node, Predicate, Related, Source, Stored
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.rows import comparisons, in_python
from accesscontrol.engine.rows.ancestors import ancestors
from accesscontrol.engine.rows.batch import UNKNOWN, CheckBatch, value_of
from accesscontrol.engine.rows.in_python import Answers, Check
from accesscontrol.engine.sql import expression
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import primary_database
from accesscontrol.models.row_keys import key_column, to_stored
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.me import references_in, steps_of
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import Where

#: MySQL joins 61 tables at most, and SQLite 64.
MAX_JOINS = 20


@bypass.unenforced
def who(action: str, row: Model, field: str | None = None) -> QuerySet[Any]:
    """A queryset of the users for whom `can()` allows the action on the row.

    Roles that only a token's claims give are not stored, so they do not count.
    """
    row, users = internals.unwrap(row), get_user_model()._default_manager
    all_holdings, row_data = AllHoldings(), _RowData()
    # Mistakes are raised even if there is no user to ask about.
    Engine(Principal(get_user_model()()), Holdings()).plan(type(row), action, field)
    allowed: list[Any] = []
    stream = _with_me_relations(users.using(primary_database()).order_by(), all_holdings).iterator(chunk_size=BATCH)
    while batch := list(islice(stream, BATCH)):
        principals = [Principal(user) for user in batch]
        decisions = [
            Engine(each, all_holdings.holdings_of(each.user)).plan(type(row), action, field).node for each in principals
        ]
        checks = [(row_data.closure(node, each), row) for node, each in zip(decisions, principals, strict=True)]
        verdicts = CheckBatch(principals[0]).run(checks)
        allowed += [user.pk for user, verdict in zip(batch, verdicts, strict=True) if verdict]
    key = users.model._meta.pk
    # Not `pk__in`, which has a parameter for each user.
    found = nodes.keys(key, map(base_field(key).get_prep_value, allowed))
    return users.filter(expression.condition(found, users.model)) if allowed else users.none()


async def awho(action: str, row: Model, field: str | None = None) -> QuerySet[Any]:
    """The async version of `who()`."""
    return await sync_to_async(who)(action, row, field)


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
        found = [inner(each, check_batch) for each in above]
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


def _with_me_relations(users: QuerySet[Any], all_holdings: AllHoldings) -> QuerySet[Any]:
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

    def in_code(condition: Q) -> Iterator[tuple[str, ...]]:
        for child in condition.children:
            if isinstance(child, Q):
                yield from in_code(child)
            elif isinstance(child, tuple):
                yield from map(steps_of, references_in(child[1]))

    for *_, rule in registry.leaves():
        if isinstance(rule, Where):
            yield from in_code(rule.condition)
    position = COLUMNS.index("condition") + 1
    stored: list[Any] = []
    for text in {row[position] for held in all_holdings.rows.values() for row in held} - {None}:
        json.loads(text, object_hook=lambda found: stored.append(found.get(stored_conditions.ME)))
    yield from (tuple(map(str, steps)) for steps in stored if isinstance(steps, list))

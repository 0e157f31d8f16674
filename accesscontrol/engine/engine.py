"""The plans of one principal at one moment, and the two ways to read them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

from django.db import router
from django.db.models import Model, QuerySet

from accesscontrol import internals
from accesscontrol.conf import settings
from accesscontrol.engine.freshness import tenant_schemas
from accesscontrol.engine.holdings.loading import Holdings, load
from accesscontrol.engine.plan import me_values, nodes
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.me_values import Unchanged
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, Stored
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.rows.batch import CheckBatch
from accesscontrol.engine.rows.in_python import Answers, Check, closure
from accesscontrol.engine.sql import expression
from accesscontrol.engine.sql.inlining import inline_alternatives, narrow
from accesscontrol.exceptions import TooManyCandidates
from accesscontrol.models.records import primary
from accesscontrol.policy.constraints import EntityContext, FieldContext, NamedContext, RowContext, is_constrained
from accesscontrol.policy.lookups.paths import Field, base_field, get_field
from accesscontrol.policy.registry import registry

Rows = TypeVar("Rows", bound=QuerySet[Any])


#: A model, an action, and perhaps a field.
Question = tuple[type[Model], str, str | None]


class _Readings:
    """The readings of a node, each made when first needed."""

    def __init__(self, node: Node, answers: Answers) -> None:
        self.node = node
        self._answers = answers

    @cached_property
    def closure(self) -> Check:
        return closure(self.node, self._answers)

    @cached_property
    def listing(self) -> Node:
        return narrow(nodes.without_predicates(self.node))

    @cached_property
    def inlined(self) -> Node:
        """The listing, made quicker with keys from the database that the model is written to."""
        return inline_alternatives(self.listing)


class Plan:
    """A node with its readings, the question that it answers, and a test for each value that it took from `me`."""

    def __init__(self, readings: _Readings, question: Question | None = None, tests: Sequence[Unchanged] = ()) -> None:
        self.node = readings.node
        self.readings = readings
        self.question = question
        self.tests = tests

    def is_current(self) -> bool:
        return not self.tests or all(test() for test in self.tests)

    @cached_property
    def check(self) -> Check:
        """The closure, for a caller that has not asked `is_current`. It has no answer once the plan is outdated."""
        inner = self.readings.closure
        if not self.tests:
            return inner
        current = self.tests[0] if len(self.tests) == 1 else self.is_current
        return lambda row, check_batch: inner(row, check_batch) if check_batch is not None or current() else None

    @property
    def listing(self) -> Node:
        """What SQL can say: all of it, or a superset where there are predicates."""
        return self.readings.listing


class Engine:
    """Remembers plans and the database's answers, so it must be dropped after any write."""

    def __init__(self, principal: Principal, holdings: Holdings) -> None:
        self.principal = principal
        self.holdings = holdings
        self.coverage = Coverage(principal, holdings, self._values)
        self.planner = Planner(self.coverage)
        self.plans: dict[Question, Plan] = {}
        self._field_plans: dict[Question, Plan] = {}
        self._constrained: dict[Node, _Readings] = {}
        self._answers: Answers = {}

    def plan(self, model: type[Model], action: str, field: str | None = None) -> Plan:
        policy, question = registry.get(model), (model, action, field)
        policy.bit(action)
        if (found := self.plans.get(question)) is not None and found.is_current():
            return found
        if field is None:
            with me_values.recording() as tests:
                readings = _Readings(self.planner.decision(policy, action), self._answers)
        else:
            row, extra = self.plan(model, action), self.field_plan(model, action, field)
            both = _Readings(nodes.all_of(row.node, extra.node), self._answers)
            readings, tests = row.readings if extra.node is TRUE else both, [*row.tests, *extra.tests]
        return self._keep(self.plans, question, Plan(readings, question, tests))

    def _keep(self, plans: dict[Question, Plan], key: Question, found: Plan) -> Plan:
        """A constraint may answer differently each time, so then only the readings of an unchanged plan are reused."""
        if not is_constrained(EntityContext, RowContext, FieldContext, NamedContext):
            plans[key] = found
            return found
        return Plan(self._constrained.setdefault(found.node, found.readings), found.question)

    def could(self, questions: Iterable[tuple[type[Model], str]]) -> bool:
        """Whether any of these actions could be allowed on some row of its model. One query at most, for them all."""
        decisions = [self.plan(model, action).node for model, action in questions]
        return self.of(nodes.any_of(*decisions)).listing is not FALSE

    def field_plan(self, model: type[Model], action: str, field: str) -> Plan:
        """What a field needs beyond its row's action."""
        if (found := self._field_plans.get((model, action, field))) is not None and found.is_current():
            return found
        with me_values.recording() as tests:
            node = self.planner.field(registry.get(model), action, get_field(model, field))
        return self._keep(self._field_plans, (model, action, field), Plan(_Readings(node, self._answers), None, tests))

    @property
    def actors(self) -> set[str]:
        """The slugs of the principal's actors: their token's, or else those of their memberships."""
        if self.principal.bearer is not None:
            return set(filter(None, [self.principal.bearer.actor]))
        return {actor for realm in self.coverage.realms() if (actor := self.holdings.realms.get(realm))}

    def of(self, node: Node) -> Plan:
        return Plan(_Readings(node, self._answers))

    def judge(self, checks: Iterable[tuple[Plan, Any]]) -> list[bool]:
        """Whether each plan holds for its row."""
        return CheckBatch(self.principal).settle([(each.readings.closure, row) for each, row in checks])

    def holds(self, node: Node, rows: Sequence[Any]) -> list[bool]:
        shared = self.of(node)
        return self.judge((shared, row) for row in rows)

    def prefilter(self, found: Plan, queryset: Rows) -> Rows:
        node = found.listing
        if node is FALSE:
            return queryset.none()
        if expression.is_filtered(queryset, found.node) or expression.is_filtered(queryset, node):
            return queryset.all()
        # Every row here need not be every row where the queryset is evaluated.
        if node is TRUE and (not tenant_schemas.may_change() or not internals.can_be_filtered(queryset)):
            return queryset.all()
        # A subquery on the grants has to see their current state, which a replica may not have.
        chosen, home = internals.chosen_database(queryset), router.db_for_write(queryset.model)
        if (
            chosen is None
            and home == primary()
            and any(isinstance(part, Stored) for part in nodes.walk(node))
            and queryset.db != primary()
        ):
            queryset = queryset.using(primary())
        written = found.readings.inlined if chosen in (None, home) else node
        return queryset.filter(
            expression.condition(written, queryset.model, node, self._origin(found, queryset, _listing))
        )

    def _origin(self, found: Plan, queryset: QuerySet[Any], read: _Read) -> expression.Origin | None:
        if self.holdings.place is None or found.question is None:
            return None
        again = partial(_anew, self.principal.user, self.principal.realm_id, found.question, read)
        return expression.Origin(self.holdings.place, internals.chosen_database(queryset), again)

    def filter(self, found: Plan, queryset: Rows) -> Rows:
        candidates = self.prefilter(found, queryset)
        if not found.node.needs_python or found.listing is FALSE or expression.is_filtered(queryset, found.node):
            return candidates
        limit, model = settings.PREDICATE_LIMIT, queryset.model
        whole: QuerySet[Any] = candidates.prefetch_related(None)
        if (
            not internals.yields_rows(candidates)
            or candidates.query.select_for_update
            or candidates.query.distinct_fields
        ):
            # Grouping and DISTINCT ON hide candidates, which must be judged before they are merged.
            whole = model._base_manager.using(candidates.db).filter(pk__in=internals.matching_keys(candidates))
        rows = list(whole[: limit + 1])
        if len(rows) > limit:
            raise TooManyCandidates(
                f"More than {limit:,} rows of {model._meta.label} would need a Python predicate. Filter the queryset "
                "first, narrow the rule with where(), or raise ACCESSCONTROL['PREDICATE_LIMIT']."
            )
        verdicts = self.judge((found, row) for row in rows)
        key = model._meta.pk
        allowed = [base_field(key).get_prep_value(row.pk) for row, holds in zip(rows, verdicts, strict=True) if holds]
        origin = self._origin(found, candidates, _exactly)
        return candidates.filter(expression.condition(nodes.keys(key, allowed), model, found.node, origin))

    def _values(self, model: type[Model], column: Field, node: Node) -> Iterable[Any]:
        rows = self.filter(self.of(node), model._base_manager.using(router.db_for_write(model)))
        return [value for value in rows.values_list(column.attname, flat=True) if value is not None]


#: Gives what SQL is to say of a plan for a model.
_Read = Callable[[Engine, Plan, type[Model]], Node]


def _anew(user: Any, realm_id: int | None, question: Question, read: _Read) -> Node:
    principal = Principal(user, realm_id)
    engine = Engine(principal, Holdings() if principal.inactive else load(principal))
    return read(engine, engine.plan(*question), question[0])


def _listing(engine: Engine, found: Plan, model: type[Model]) -> Node:
    return found.listing


def _exactly(engine: Engine, found: Plan, model: type[Model]) -> Node:
    key = model._meta.pk
    return nodes.keys(key, map(base_field(key).get_prep_value, engine.coverage.fetch(model, key, found.node)))

"""`Engine` builds and caches one principal's plans, checks rows against them, and filters querysets by them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import cached_property, partial
from typing import Any, TypeVar

from django.db import router
from django.db.models import Model, QuerySet

from accesscontrol import bypass, internals
from accesscontrol.conf import settings
from accesscontrol.engine.freshness import tenant_schemas
from accesscontrol.engine.holdings.loading import FromRules, Holdings, load
from accesscontrol.engine.members import one_user
from accesscontrol.engine.plan import me_values, nodes, subclasses
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.me_values import Unchanged
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, Stored
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.engine.plan.unsaved_rows import without_existing_keys
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.rows.batch import CheckBatch
from accesscontrol.engine.rows.in_python import Answers, Check, closure
from accesscontrol.engine.sql import expression
from accesscontrol.engine.sql.inlining import inline_alternatives, inline_stored_keys
from accesscontrol.exceptions import TooManyCandidates
from accesscontrol.models.records import primary_database
from accesscontrol.policy.constraints import EntityContext, FieldContext, NamedContext, RowContext, is_constrained
from accesscontrol.policy.lookups.paths import Field, base_field, get_field
from accesscontrol.policy.registry import registry

Rows = TypeVar("Rows", bound=QuerySet[Any])


#: A model, an action, and perhaps a field.
Question = tuple[type[Model], str, str | None]


class _Compiled:
    """The forms in which a node is evaluated, each built when first needed."""

    def __init__(self, node: Node, answers: Answers) -> None:
        self.node = node
        self._answers = answers

    @cached_property
    def closure(self) -> Check:
        """The function that checks one row."""
        return closure(self.node, self._answers)

    @cached_property
    @bypass.unenforced
    def listing(self) -> Node:
        """The node that filters querysets: no Python predicates, and with the keys listed where they are few."""
        return inline_stored_keys(nodes.without_predicates(self.node))

    @cached_property
    @bypass.unenforced
    def inlined(self) -> Node:
        """`listing`, made quicker with related keys fetched from the database that the model is written to."""
        return inline_alternatives(self.listing)


class Plan:
    """A condition on a row, ready to be evaluated.

    `question` is what the plan answers. `tests` has a test for each `me` value that the plan was built with.
    """

    def __init__(self, compiled: _Compiled, question: Question | None = None, tests: Sequence[Unchanged] = ()) -> None:
        self.node = compiled.node
        self.compiled = compiled
        self.question = question
        self.tests = tests

    def is_current(self) -> bool:
        """Whether the `me` values that the plan was built with are unchanged."""
        return not self.tests or all(test() for test in self.tests)

    @cached_property
    def check(self) -> Check:
        """The function that checks one row, for a caller that skips `is_current()`. Gives None once outdated."""
        inner = self.compiled.closure
        if not self.tests:
            return inner
        current = self.tests[0] if len(self.tests) == 1 else self.is_current
        return lambda row, check_batch: inner(row, check_batch) if check_batch is not None or current() else None

    @property
    def listing(self) -> Node:
        """The part of the plan that SQL can express. It matches too many rows if there are Python predicates."""
        return self.compiled.listing


class Engine:
    """Makes the decisions for one principal with one set of holdings.

    It caches plans and query results, so it must be dropped after any write.
    """

    def __init__(self, principal: Principal, holdings: Holdings) -> None:
        self.principal = principal
        self.holdings = holdings
        self.coverage = Coverage(principal, holdings, self._values, self.holds)
        self.planner = Planner(self.coverage)
        self.plans: dict[Question, Plan] = {}
        self._field_plans: dict[Question, Plan] = {}
        self._compiled_by_node: dict[Node, _Compiled] = {}
        self._answers: Answers = {}

    def plan(self, model: type[Model], action: str, field: str | None = None) -> Plan:
        """The plan for an action on a model's rows, or on one field of them. Raises for an unknown action."""
        policy, question = registry.get(model), (model, action, field)
        policy.bit(action)
        if (found := self.plans.get(question)) is not None and found.is_current():
            return found
        if field is None:
            with bypass.Block(bypass.LIBRARY), me_values.recording() as tests:
                compiled = _Compiled(self.planner.decision(policy, action), self._answers)
        else:
            row, extra = self.plan(model, action), self.field_plan(model, action, field)
            both = _Compiled(nodes.all_of(row.node, extra.node), self._answers)
            compiled, tests = row.compiled if extra.node is TRUE else both, [*row.tests, *extra.tests]
        return self._remember(self.plans, question, Plan(compiled, question, tests))

    def model_plan(self, model: type[Model], action: str, field: str | None = None) -> Plan:
        """Like `plan`, for a question about the model. Adding makes a row of that very class, and not of a child."""
        found = self.plan(model, action, field)
        if action == "add" and registry.get(model).children:
            return self.plan_from_node(subclasses.for_plain_rows(found.node))
        return found

    def _remember(self, plans: dict[Question, Plan], key: Question, found: Plan) -> Plan:
        """Cache the plan, unless there are constraints, which may answer differently each time.

        In that case only the compiled forms of an unchanged node are reused.
        """
        if not is_constrained(EntityContext, RowContext, FieldContext, NamedContext):
            plans[key] = found
            return found
        return Plan(self._compiled_by_node.setdefault(found.node, found.compiled), found.question)

    def could_allow_any(self, questions: Iterable[tuple[type[Model], str]]) -> bool:
        """Whether any of these actions could be allowed on some row of its model. One query at most, for them all."""
        decisions = [self.plan(model, action).node for model, action in questions]
        return self.plan_from_node(nodes.any_of(*decisions)).listing is not FALSE

    def could_add(self, model: type[Model]) -> bool:
        """Whether a new row could be allowed. A grant or a role on an existing row of the model is not enough."""
        return without_existing_keys(self.model_plan(model, "add").listing) is not FALSE

    def field_plan(self, model: type[Model], action: str, field: str) -> Plan:
        """The plan for what a field requires in addition to the action on its row."""
        if (found := self._field_plans.get((model, action, field))) is not None and found.is_current():
            return found
        with bypass.Block(bypass.LIBRARY), me_values.recording() as tests:
            node = self.planner.field(registry.get(model), action, get_field(model, field))
        return self._remember(
            self._field_plans, (model, action, field), Plan(_Compiled(node, self._answers), None, tests)
        )

    @property
    def actors(self) -> set[str]:
        """The slugs of the principal's actors: their token's, or else those of their memberships."""
        if self.principal.bearer is not None:
            return set(filter(None, [self.principal.bearer.actor]))
        return {actor for realm in self.coverage.realms() if (actor := self.holdings.realms.get(realm))}

    def plan_from_node(self, node: Node) -> Plan:
        """Wrap a node in a `Plan`, so that it can be evaluated."""
        return Plan(_Compiled(node, self._answers))

    @bypass.unenforced
    def check_rows(self, checks: Iterable[tuple[Plan, Model]]) -> list[bool]:
        """For each (plan, row), whether the row satisfies the plan. Queries are shared between the rows."""
        return CheckBatch(self.principal).run([(each.compiled.closure, row) for each, row in checks])

    def holds(self, node: Node, rows: Sequence[Model]) -> list[bool]:
        """For each row, whether it satisfies `node`."""
        shared = self.plan_from_node(node)
        return self.check_rows((shared, row) for row in rows)

    def prefilter(self, found: Plan, queryset: Rows) -> Rows:
        """Filter the queryset by the SQL part of a plan, without running its Python predicates."""
        node = found.listing
        if node is FALSE:
            return queryset.none()
        if expression.is_filtered(queryset, found.node) or expression.is_filtered(queryset, node):
            return queryset.all()
        # Even a plan that allows every row is attached if the queryset may be evaluated in another schema or database.
        if node is TRUE and (not tenant_schemas.may_change() or not internals.can_be_filtered(queryset)):
            return queryset.all()
        # A subquery on the grants has to see their current state, which a replica may not have.
        chosen, home = internals.chosen_database(queryset), router.db_for_write(queryset.model)
        may_use_primary = chosen is None and home == primary_database()
        if (
            may_use_primary
            and any(isinstance(part, Stored) for part in nodes.walk(node))
            and queryset.db != primary_database()
        ):
            queryset = queryset.using(primary_database())
        written = found.compiled.inlined if chosen in (None, home) else node
        return queryset.filter(
            expression.condition(written, queryset.model, node, self._origin(found, queryset, _listing_of))
        )

    def _origin(self, found: Plan, queryset: QuerySet[Any], to_condition: _ToCondition) -> expression.Origin | None:
        """What a filtered queryset needs to rebuild its plan if it is evaluated in another schema or database."""
        if self.holdings.location is None or found.question is None:
            return None
        rebuild = partial(_rebuild, self.principal, found.question, to_condition)
        return expression.Origin(self.holdings.location, internals.chosen_database(queryset), rebuild)

    def filter(self, found: Plan, queryset: Rows) -> Rows:
        """Filter the queryset to exactly the rows that satisfy a plan.

        With Python predicates, this loads the candidate rows, and raises `TooManyCandidates` beyond `PREDICATE_LIMIT`.
        """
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
            # Grouping and DISTINCT ON hide candidates, which must be checked before they are merged.
            whole = model._base_manager.using(candidates.db).filter(pk__in=internals.matching_keys(candidates))
        rows = list(whole[: limit + 1])
        if len(rows) > limit:
            raise TooManyCandidates(
                f"More than {limit:,} rows of {model._meta.label} would need a Python predicate. Filter the queryset "
                "first, narrow the rule with where(), or raise ACCESSCONTROL['PREDICATE_LIMIT']."
            )
        verdicts = self.check_rows((found, row) for row in rows)
        key = model._meta.pk
        allowed = [base_field(key).get_prep_value(row.pk) for row, holds in zip(rows, verdicts, strict=True) if holds]
        origin = self._origin(found, candidates, _allowed_keys)
        return candidates.filter(expression.condition(nodes.keys(key, allowed), model, found.node, origin))

    @bypass.unenforced
    def _values(self, model: type[Model], column: Field, node: Node) -> Iterable[Any]:
        rows = self.filter(self.plan_from_node(node), model._base_manager.using(router.db_for_write(model)))
        return [value for value in rows.values_list(column.attname, flat=True) if value is not None]


#: Gives the node by which SQL is to filter a model's rows for a plan.
_ToCondition = Callable[[Engine, Plan, type[Model]], Node]


@bypass.unenforced
def load_holdings(principal: Principal, moment: datetime | None = None) -> Holdings:
    """Read a principal's holdings: as they are now, or will be at `moment`."""
    if principal.inactive:
        return Holdings(moment)
    from_rules = one_user.load(Engine(principal, Holdings(moment)).planner) if registry.member_rules else FromRules()
    return load(principal, from_rules, moment)


@bypass.unenforced
def _rebuild(first: Principal, question: Question, to_condition: _ToCondition) -> Node:
    principal = Principal(first.user, first.asked_realm, first.given)
    engine = Engine(principal, load_holdings(principal))
    return to_condition(engine, engine.plan(*question), question[0])


def _listing_of(engine: Engine, found: Plan, model: type[Model]) -> Node:
    return found.listing


def _allowed_keys(engine: Engine, found: Plan, model: type[Model]) -> Node:
    key = model._meta.pk
    return nodes.keys(key, map(base_field(key).get_prep_value, engine.coverage.fetch(model, key, found.node)))


def planner_without_holdings(user: Model) -> Planner:
    """A planner for `members` and `role_rules`, which depend on the user but on nothing that they hold."""
    return Engine(Principal(user), Holdings()).planner

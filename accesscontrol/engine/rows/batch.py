"""Runs a batch of row checks in rounds, so that the number of queries does not depend on the number of rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from inspect import isawaitable
from typing import Any

from django.db import router
from django.db.models import Model
from django.db.models.expressions import DatabaseDefault
from django.db.models.fields.files import FieldFile

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.engine.plan.nodes import Node
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.rows import in_database
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import Field, Hop, base_field

#: A value that has to be fetched first.
UNKNOWN: Any = object()


def database_of(row: Model) -> str:
    """The alias of the database that has the current state of the row, and of what it points to."""
    return router.db_for_write(type(row), instance=row)


def value_of(row: Model, column: Field, check_batch: CheckBatch | None) -> Any:
    """The column's value as the row has it in memory, or UNKNOWN."""
    if column.attname not in row.__dict__:
        return UNKNOWN if check_batch is None else check_batch.deferred(row, column)
    value = getattr(row, column.attname)
    if hasattr(value, "resolve_expression"):
        return UNKNOWN if check_batch is None else check_batch.computed(row, column, value)
    return value.name if isinstance(value, FieldFile) else value


class CheckBatch:
    """Collects what the checks of many rows need from the database, and fetches it together.

    The methods that a check calls return the result if it is at hand. Otherwise they note the need for the next round,
    and return None (`deferred` returns `UNKNOWN`).
    """

    def __init__(self, principal: Principal) -> None:
        self.principal = principal
        self._questions: dict[tuple[str, int], tuple[Node, dict[Hashable, bool], dict[Hashable, Any]]] = {}
        self._volatile_answers: dict[int, dict[Hashable, bool]] = defaultdict(dict)
        self._deferred: dict[tuple[str, type[Model], Field], list[Model]] = defaultdict(list)
        self._wanted_related: dict[tuple[str, Hop], set[Any]] = defaultdict(set)
        self._related: dict[tuple[str, Hop, Any], list[Model]] = {}
        self._values: dict[tuple[int, Field], Any] = {}
        self._predicate_results: dict[tuple[int, int], bool] = {}
        self._may_call_predicates = False

    def run(self, checks: Sequence[tuple[Callable[[Model, CheckBatch | None], bool | None], Model]]) -> list[bool]:
        """The result of each (check function, row)."""
        results = [check(row, None) for check, row in checks]
        while pending := [at for at, found in enumerate(results) if found is None]:
            for at in pending:
                check, row = checks[at]
                results[at] = check(row, self)
            # Predicates run last, on the rows that nothing else has decided.
            self._may_call_predicates = not self._fetch()
        return [bool(found) for found in results]

    def call(self, function: Callable[[Principal, Model], object], row: Model) -> bool | None:
        """The result of a Python predicate for the row. It is called at most once for each row."""
        key = id(function), id(row)
        if key not in self._predicate_results and self._may_call_predicates:
            answer = function(self.principal, row)
            if isawaitable(answer):
                raise ConfigurationError("A predicate returned something to await. It must give its answer itself.")
            self._predicate_results[key] = bool(answer)
        return self._predicate_results.get(key)

    def ask(
        self, node: Node, cached: dict[Hashable, bool] | None, key: Hashable, row: Model, values: tuple[Any, ...]
    ) -> bool | None:
        """Whether the database finds `node` true of the row's `values`. The result goes to `cached[key]`."""
        cached = self._volatile_answers[id(node)] if cached is None else cached
        if key not in cached:
            _, _, pending = self._questions.setdefault((database_of(row), id(cached)), (node, cached, {}))
            pending[key] = values
        return cached.get(key)

    def across(self, hop: Hop, row: Model, value: Any) -> list[Model] | None:
        """The rows related to `row` across `hop`, where `value` is the row's side of the relation."""
        alias, value = database_of(row), base_field(hop.local).get_prep_value(value)
        if (alias, hop, value) not in self._related:
            self._wanted_related[alias, hop].add(value)
        return self._related.get((alias, hop, value))

    def deferred(self, row: Model, column: Field) -> Any:
        """Have a deferred column loaded onto the row. Returns None for an unsaved row, which has nothing to load."""
        if row._state.adding or row.pk is None:
            return None
        self._deferred[database_of(row), type(row), column].append(row)
        return UNKNOWN

    def computed(self, row: Model, column: Field, expression: Any) -> Any:
        """The value that saving would store for an `F()` or a `db_default`. Queries at once, the first time."""
        if (id(row), column) not in self._values:
            if isinstance(expression, DatabaseDefault):
                value = internals.evaluate_expression(expression.get_source_expressions()[0], database_of(row))
            elif row._state.adding:
                value = internals.evaluate_expression(expression, database_of(row))
            else:
                stored = type(row)._base_manager.using(database_of(row)).filter(pk=row.pk)
                value = (
                    stored.annotate(accesscontrol_value=expression).values_list("accesscontrol_value", flat=True).get()
                )
            self._values[id(row), column] = value
        return self._values[id(row), column]

    def _fetch(self) -> bool:
        """Fetch all that was asked for in this round, and say whether there was anything."""
        needed = bool(self._deferred or self._wanted_related or self._questions)
        self._fetch_deferred()
        self._fetch_related()
        self._fetch_answers()
        return needed

    def _fetch_deferred(self) -> None:
        while self._deferred:
            (alias, model, column), rows = self._deferred.popitem()
            for batch in chunks(rows):
                stored = model._base_manager.using(alias).filter(pk__in=[row.pk for row in batch])
                values = dict(stored.values_list("pk", column.attname))
                for row in batch:
                    if row.pk not in values:
                        raise row.DoesNotExist(f"{model._meta.label} {row.pk!r} no longer exists.")
                    # As reading the attribute would, so that the next check needs no query.
                    setattr(row, column.attname, values[row.pk])

    def _fetch_related(self) -> None:
        while self._wanted_related:
            (alias, hop), values = self._wanted_related.popitem()
            self._related.update({(alias, hop, value): [] for value in values})
            for batch in chunks(list(values)):
                for other in hop.model._base_manager.using(alias).filter(**{f"{hop.remote.attname}__in": batch}):
                    value = base_field(hop.remote).get_prep_value(getattr(other, hop.remote.attname))
                    self._related.setdefault((alias, hop, value), []).append(other)

    def _fetch_answers(self) -> None:
        questions, self._questions = self._questions, {}
        for alias in {alias for alias, _ in questions}:
            here = [question for (where, _), question in questions.items() if where == alias]
            holding = in_database.ask(alias, [(node, list(rows.values())) for node, _, rows in here])
            for number, (_, cached, rows) in enumerate(here):
                cached.update({key: (number, position) in holding for position, key in enumerate(rows)})

"""Settles a batch of checks in rounds, so that the number of queries does not depend on the number of rows."""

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
    """Where the current state of the row, and of what it points to, is."""
    return router.db_for_write(type(row), instance=row)


def value_of(row: Any, column: Field, check_batch: CheckBatch | None) -> Any:
    """The column's value as the row has it in memory, or UNKNOWN."""
    if column.attname not in row.__dict__:
        return UNKNOWN if check_batch is None else check_batch.deferred(row, column)
    value = getattr(row, column.attname)
    if hasattr(value, "resolve_expression"):
        return UNKNOWN if check_batch is None else check_batch.computed(row, column, value)
    return value.name if isinstance(value, FieldFile) else value


class CheckBatch:
    """Each method that a closure calls gives what is known, or notes the need for the next round."""

    def __init__(self, principal: Principal) -> None:
        self.principal = principal
        self._questions: dict[tuple[str, int], tuple[Node, dict[Hashable, bool], dict[Hashable, Any]]] = {}
        self._fleeting: dict[int, dict[Hashable, bool]] = defaultdict(dict)
        self._deferred: dict[tuple[str, type[Model], Field], list[Model]] = defaultdict(list)
        self._wanted: dict[tuple[str, Hop], set[Any]] = defaultdict(set)
        self._across: dict[tuple[str, Hop, Any], list[Model]] = {}
        self._values: dict[tuple[int, Field], Any] = {}
        self._verdicts: dict[tuple[int, int], bool] = {}
        self._may_call = False

    def settle(self, checks: Sequence[tuple[Callable[[Any, CheckBatch | None], bool | None], Any]]) -> list[bool]:
        """The answer to each (closure, row)."""
        results = [check(row, None) for check, row in checks]
        while pending := [at for at, found in enumerate(results) if found is None]:
            for at in pending:
                results[at] = checks[at][0](checks[at][1], self)
            # Predicates run last, on the rows that nothing else has decided.
            self._may_call = not self._fetch()
        return [bool(found) for found in results]

    def call(self, function: Callable[[Any, Any], object], row: Any) -> bool | None:
        key = id(function), id(row)
        if key not in self._verdicts and self._may_call:
            answer = function(self.principal, row)
            if isawaitable(answer):
                raise ConfigurationError("A predicate returned something to await. It must give its answer itself.")
            self._verdicts[key] = bool(answer)
        return self._verdicts.get(key)

    def ask(self, node: Node, known: dict[Hashable, bool] | None, key: Hashable, row: Any, values: Any) -> bool | None:
        known = self._fleeting[id(node)] if known is None else known
        if key not in known:
            self._questions.setdefault((database_of(row), id(known)), (node, known, {}))[2][key] = values
        return known.get(key)

    def across(self, hop: Hop, row: Any, value: Any) -> list[Model] | None:
        alias, value = database_of(row), base_field(hop.local).get_prep_value(value)
        if (alias, hop, value) not in self._across:
            self._wanted[alias, hop].add(value)
        return self._across.get((alias, hop, value))

    def deferred(self, row: Any, column: Field) -> Any:
        if row._state.adding or row.pk is None:
            return None
        self._deferred[database_of(row), type(row), column].append(row)
        return UNKNOWN

    def computed(self, row: Any, column: Field, expression: Any) -> Any:
        """What an `F()` or a `db_default` that stands in for a value would store."""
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
        needed = bool(self._deferred or self._wanted or self._questions)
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
                    row.__dict__[column.attname] = values[row.pk]

    def _fetch_related(self) -> None:
        while self._wanted:
            (alias, hop), values = self._wanted.popitem()
            self._across.update({(alias, hop, value): [] for value in values})
            for batch in chunks(list(values)):
                for other in hop.model._base_manager.using(alias).filter(**{f"{hop.remote.attname}__in": batch}):
                    value = base_field(hop.remote).get_prep_value(getattr(other, hop.remote.attname))
                    self._across.setdefault((alias, hop, value), []).append(other)

    def _fetch_answers(self) -> None:
        questions, self._questions = self._questions, {}
        for alias in {alias for alias, _ in questions}:
            here = [question for (where, _), question in questions.items() if where == alias]
            holding = in_database.ask(alias, [(node, list(rows.values())) for node, _, rows in here])
            for number, (_, known, rows) in enumerate(here):
                known.update({key: (number, position) in holding for position, key in enumerate(rows)})

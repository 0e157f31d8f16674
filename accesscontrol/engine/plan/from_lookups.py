"""Turns a `Q` object into a plan.

Every relation becomes a `Related` node rather than a join. That is what keeps lists free of duplicates, makes `~` an
exact complement, and lets a row be checked with the values that it has in memory.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce
from typing import Any

from django.core.exceptions import ValidationError
from django.db import connections, models, router
from django.db.models import F, Q, QuerySet, Subquery, Value
from django.db.models.expressions import CombinedExpression
from django.db.models.lookups import PatternLookup

from accesscontrol import internals
from accesscontrol.engine.plan.me_values import fingerprint, resolve
from accesscontrol.engine.plan.nodes import FALSE, TRUE, IsSet, Match, Node, all_of, any_of, keys, negate
from accesscontrol.engine.principal import Principal
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.compiling import compile_lookup
from accesscontrol.policy.lookups.me import Reference, references_in
from accesscontrol.policy.lookups.now import Now, now_for
from accesscontrol.policy.lookups.paths import Field, Hop, Path, base_field, lookup_path
from accesscontrol.policy.lookups.stored_conditions import LOOKUPS
from accesscontrol.policy.lookups.values import coerce, key_of, named_key, split_suffix

_LISTS = (list, tuple, set, frozenset, range)
#: A `me` value that the principal lacks, or that does not suit its lookup. The lookup then matches no row.
_MISSING = object()


@dataclass(frozen=True)
class Lookup:
    """One keyword of a `filter()` call, with its value filled in."""

    path: Path
    value: Any

    @property
    def asks_for_null(self) -> bool:
        """It holds where the related row is missing, as it would over an outer join."""
        return self.path.suffix[-1] == "isnull" and self.value is True


@dataclass(frozen=True)
class _Either:
    """Alternatives, each a list of terms that must all hold."""

    options: list[list[_Term]]


_Term = Node | Lookup | _Either


class LookupPlanner:
    """Turns `Q` objects into nodes, with one principal's values filled in for `me`."""

    def __init__(
        self, principal: Principal, follow: Callable[[tuple[Hop, ...], Node], Node], moment: datetime | None = None
    ) -> None:
        self.principal = principal
        self.follow = follow
        #: The time that `now` stands for, if not the clock's.
        self.moment = moment

    def plan(self, model: type[models.Model], condition: Q) -> Node:
        """A node for the rows of `model` that match the condition."""
        return self._conjoin(model, self._terms(model, condition))

    def _terms(self, model: type[models.Model], child: Any) -> list[_Term]:
        if isinstance(child, tuple):
            return [self.term(model, *child)]
        if not isinstance(child, Q):
            return [_as_stored(model, Q(child))]
        options = [self._terms(model, part) for part in child.children]
        terms: list[_Term]
        if child.connector == Q.AND or not options:
            terms = [term for option in options for term in option]
        elif child.connector == Q.OR:
            terms = [_Either(options)]
        else:
            terms = [reduce(_xor, (self._conjoin(model, option) for option in options))]
        return [negate(self._conjoin(model, terms))] if child.negated else terms

    def _conjoin(self, model: type[models.Model], terms: list[_Term]) -> Node:
        """A node for the rows that satisfy all the terms."""
        # In one filter() call, lookups through the same to-many relation are about the same related row.
        # Multiplying out the alternatives brings such lookups side by side.
        spread = [term for term in terms if _crosses_many(term)]
        for term in spread if len(spread) > 1 else ():
            if isinstance(term, _Either):
                rest = [other for other in terms if other is not term]
                return any_of(*(self._conjoin(model, rest + option) for option in term.options))
        nodes = [term for term in terms if isinstance(term, Node)]
        for term in terms:
            if isinstance(term, _Either):
                nodes.append(any_of(*(self._conjoin(model, option) for option in term.options)))
        return all_of(*nodes, self._group(model, [term for term in terms if isinstance(term, Lookup)]))

    def _group(self, model: type[models.Model], lookups: list[Lookup]) -> Node:
        """A node for all the lookups, in which those through the same relation are about the same related row."""
        nodes = [self.compare(model, lookup.path, lookup.value) for lookup in lookups if not lookup.path.hops]
        for hop in dict.fromkeys(lookup.path.hops[0] for lookup in lookups if lookup.path.hops):
            across = [lookup for lookup in lookups if lookup.path.hops[:1] == (hop,)]
            beyond = [Lookup(replace(lookup.path, hops=lookup.path.hops[1:]), lookup.value) for lookup in across]
            node = self.follow((hop,), self._group(hop.model, beyond))
            if all(lookup.asks_for_null for lookup in across):
                node = any_of(node, negate(self.follow((hop,), TRUE)))
            nodes.append(node)
        return all_of(*nodes)

    def compare(self, model: type[models.Model], path: Path, value: Any) -> Node:
        """The node for a lookup on a column of the row itself."""
        return _compare(model, path, value)

    def term(self, model: type[models.Model], name: str, value: Any) -> _Term:
        """One keyword: as a `Lookup` if it can be grouped with others through the same relation."""
        path = lookup_path(model, name)
        value = self._bind(path, value)
        if value is _MISSING:
            return FALSE
        paths, correlated = _references(model, value)
        if path.opaque or correlated:
            return _as_stored(model, Q((name, value)))
        compares_across_many = paths and any(hop.many for each in (path, *paths) for hop in each.hops)
        if compares_across_many or _needs_table(model, path, value):
            return _as_stored(model, Q((name, value)))
        if paths:
            return _match(model, path, value, paths)
        if value is None and path.suffix[-1] in ("exact", "iexact") and not _is_json(path.column):
            return Lookup(replace(path, suffix=(*path.suffix[:-1], "isnull")), True)
        return Lookup(path, value)

    def _bind(self, path: Path, value: Any) -> Any:
        """The value with `me` and `given` filled in, and rows replaced by their keys."""
        if not references_in(value) and not isinstance(value, _LISTS):
            return self._literal(path, value)
        compared, lookup = split_suffix(path)
        if not references_in(value):
            return _shaped_like(value, [self._literal(path, item) for item in value], compared, lookup)
        as_is = _takes_value_as_is(compared, lookup)
        key = named[1].attname if (named := named_key(path)) else "pk"

        def fit(item: Any) -> Any:
            if isinstance(item, Now):
                return self._literal(path, item)
            item = resolve(self.principal, item, key) if isinstance(item, Reference) else item
            try:
                return item if as_is and item is not None else coerce(path, compared, lookup, item)
            except (ValueError, TypeError, ArithmeticError, ValidationError):
                return _MISSING

        if isinstance(value, Reference):
            if lookup not in ("in", "range"):
                found = fit(value)
                return _MISSING if lookup == "isnull" else found
            value = resolve(self.principal, value, key)
        items = [fit(item) for item in (value if isinstance(value, _LISTS) else [value])]
        present = [item for item in items if item is not _MISSING]
        if lookup == "in":
            return present or _MISSING
        whole = len(present) == len(items) and (lookup != "range" or len(items) == 2)
        return _shaped_like(value, present, compared, lookup) if whole else _MISSING

    def _literal(self, path: Path, value: Any) -> Any:
        return now_for(value, split_suffix(path)[0], self.moment) if isinstance(value, Now) else _literal(path, value)


def _takes_value_as_is(compared: Field, lookup: str) -> bool:
    """Container fields and custom lookups take their values in shapes that only they know."""
    if lookup not in LOOKUPS or hasattr(compared, "base_field"):
        return True
    return lookup == "contains" and not issubclass(compared.get_lookup(lookup) or object, PatternLookup)


def _shaped_like(given: Any, items: list[Any], compared: Field, lookup: str) -> Any:
    """`items` as a list where the lookup is known to take one, and otherwise in a container like the one given."""
    holds_lists = hasattr(compared, "base_field") or _is_json(compared)
    if lookup in ("in", "range") or (holds_lists and _is_from_django(compared.get_lookup(lookup))):
        return items
    if isinstance(given, range) or all(new is old for new, old in zip(items, given, strict=True)):
        return given
    return getattr(given, "_make", type(given))(items)


def _is_from_django(kind: object) -> bool:
    return str(getattr(kind, "__module__", "")).startswith("django.")


def _needs_table(model: type[models.Model], path: Path, value: Any) -> bool:
    """Whether a lookup from outside Django works only on a column of the real table, as a full-text search does."""
    if _uses_only_django_lookups(path):
        return False

    def lone(each: Path) -> internals.TablelessColumn:
        return internals.TablelessColumn("c", each.column, base_field(each.column))

    try:
        sql, _ = compile_lookup(model, path, value, lone, connections[router.db_for_write(model)])
    except internals.TableNeededError:
        return True
    return bool(re.search(rf"\bMATCH\b|\b{re.escape(path.column.model._meta.db_table)}\W?\.", sql, re.IGNORECASE))


def _uses_only_django_lookups(path: Path) -> bool:
    """Whether the path's transforms and its lookup are all Django's own."""
    expression: Any = internals.RawSQLColumn("", path.column, base_field(path.column))
    for position, name in enumerate(path.suffix, 1):
        if position == len(path.suffix) and (lookup := expression.get_lookup(name)):
            return _is_from_django(lookup)
        if not _is_from_django(expression := expression.get_transform(name)(expression)):
            return False
    return True


def _as_stored(model: type[models.Model], condition: Q) -> Node:
    """A subquery for a condition that cannot be taken apart. It sees the row as stored, not as it is in memory."""
    return _match(model, lookup_path(model, "pk__in"), model._base_manager.filter(condition).values("pk"), [])


def _literal(path: Path, value: Any) -> Any:
    if isinstance(value, QuerySet) and internals.yields_rows(value) and (named := named_key(path)):
        # A foreign key may name its rows by another column than their primary key.
        return value.values(named[1].attname)
    try:
        return key_of(path, value) if isinstance(value, models.Model) else value
    except ValueError as error:
        raise ConfigurationError(f"{path.column}: {error}") from error


def _xor(left: Node, right: Node) -> Node:
    return any_of(all_of(left, negate(right)), all_of(negate(left), right))


def _crosses_many(term: _Term) -> bool:
    if isinstance(term, _Either):
        return any(_crosses_many(inner) for option in term.options for inner in option)
    return isinstance(term, Lookup) and any(hop.many for hop in term.path.hops)


def _is_json(column: Field) -> bool:
    return isinstance(base_field(column), models.JSONField)


def _expressions(value: Any) -> list[Any]:
    items = value if isinstance(value, list | tuple) else [value]
    found = [item for item in items if hasattr(item, "resolve_expression")]
    return [part for item in found for part in (item.flatten() if hasattr(item, "flatten") else [item])]


def _references(model: type[models.Model], value: Any) -> tuple[list[Path], bool]:
    """The paths that `F()` names in a value, and whether a subquery is among what names them."""
    parts = _expressions(value)
    paths: list[Path] = []

    def column(name: str) -> internals.RawSQLColumn:
        paths.append(lookup_path(model, name))
        return internals.RawSQLColumn("", paths[-1].column, base_field(paths[-1].column))

    if parts:
        internals.resolve_value(value, column)
    return paths, bool(paths) and any(isinstance(part, QuerySet | Subquery) for part in parts)


def has_plain_equality(column: Field) -> bool:
    """Whether identical values are equal to the database, and `exact` and `in` mean the same."""
    kind = base_field(column)
    lookups = [kind.get_lookup(name) for name in ("exact", "in")]
    return all(lookup is not None and lookup.__module__ == "django.db.models.lookups" for lookup in lookups)


def _may_be_stored(column: Field, number: int) -> bool:
    """SQLite's driver refuses even to send a number that is too large for any column."""
    _, high = connections[router.db_for_write(column.model)].ops.integer_field_range("PositiveBigIntegerField")
    return -(2**63) <= number <= high


def _json_null(model: type[models.Model], column: Field) -> Node:
    """JSON's null and SQL's NULL both load as None, so only the stored row tells them apart."""
    # Django 6.1 has an expression for it, and deprecates None.
    null = getattr(models, "JSONNull", lambda: None)()
    return _as_stored(model, Q((column.name, null))) if _is_json(column) else FALSE


def _compare(model: type[models.Model], path: Path, value: Any) -> Node:
    if path.suffix == ("exact",) and value is None:
        return _json_null(model, path.column)
    if path.suffix == ("isnull",) and isinstance(value, bool):
        is_set = any_of(IsSet(path.column), _json_null(model, path.column))
        return negate(is_set) if value else is_set
    listed = path.suffix == ("in",) and isinstance(value, list)
    tests_equality = listed or path.suffix == ("exact",)
    if tests_equality and has_plain_equality(path.column) and not _expressions(value):
        prepare = base_field(path.column).get_prep_value
        values = [prepare(item) for item in (value if listed else [value]) if item is not None]
        values = [item for item in values if type(item) is not int or _may_be_stored(path.column, item)]
        if all(isinstance(item, Hashable) and not isinstance(item, tuple) for item in values):
            return keys(path.column, values)
    return _match(model, path, value, [])


def _match(model: type[models.Model], path: Path, value: Any, others: list[Path]) -> Node:
    parts = _expressions(value)
    reads = dict.fromkeys(each.hops[0].local if each.hops else each.column for each in (path, *others))
    computed = any(not isinstance(part, F | Value | CombinedExpression) for part in parts)
    return Match(model, path, value, id(value) if parts else (repr(value), fingerprint(value)), tuple(reads), computed)

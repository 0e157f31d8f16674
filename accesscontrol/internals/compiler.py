"""Private API of Django's SQL compilers: the tables of a query, and places to add conditions to it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from django.db.models import Expression, IntegerField, Lookup, Model, QuerySet, Transform
from django.db.models.constants import OnConflict
from django.db.models.expressions import Col, Ref
from django.db.models.lookups import IsNull
from django.db.models.sql import Query
from django.db.models.sql.compiler import SQLDeleteCompiler, SQLInsertCompiler, SQLUpdateCompiler
from django.db.models.sql.constants import INNER, LOUTER
from django.db.models.sql.datastructures import Join
from django.db.models.sql.where import WhereNode


class QueryTable(NamedTuple):
    """One table in the FROM clause of a query."""

    name: str
    #: The classes through which the query may have reached it, the likeliest first.
    models: tuple[Any, ...]
    #: The alias that it is joined to, if it is joined.
    parent: str | None = None
    #: The foreign key, if the join follows one forwards, or else the relation that it follows backwards.
    relation: Any = None
    #: The pairs of fields that the join compares: the parent's, and its own.
    fields: tuple[tuple[Any, Any], ...] = ()
    #: It is an inner join that follows a key which is known to be set, by its field or by a filter on it.
    #: A filter that needs the joined row itself says so in WHERE too.
    assumes_match: bool = False


class WrittenSQL(Expression):
    """SQL that is already written, for any place that takes an expression or a condition."""

    output_field: Any = IntegerField()

    def __init__(self, sql: str, params: Sequence[Any]) -> None:
        super().__init__()
        self.sql, self.params = sql, tuple(params)

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        return self.sql, list(self.params)


def query_table(compiler: Any, alias: str) -> QueryTable | None:
    """The table that has this alias in the compiler's own query, if any."""
    if (entry := compiler.query.alias_map.get(alias)) is None:
        return None
    if not isinstance(entry, Join):
        return QueryTable(entry.table_name, (compiler.query.model,))
    relation: Any = entry.join_field
    is_plain_inner = entry.join_type == INNER and entry.filtered_relation is None
    assumes_match = is_plain_inner and (not entry.nullable or relation.concrete)
    models, fields = (getattr(relation, "related_model", None),), getattr(entry, "join_fields", None) or ()
    return QueryTable(entry.table_name, models, entry.parent_alias, relation, tuple(fields), assumes_match)


def unjoined_aliases(compiler: Any) -> list[str]:
    """The aliases in the FROM clause that no ON clause of Django's belongs to."""
    query = compiler.query
    used = [alias for alias in query.alias_map if query.alias_refcount[alias]]
    return [alias for alias in used if not isinstance(query.alias_map[alias], Join)]


def column_sql(compiler: Any, alias: str, field: Any) -> str:
    quote = compiler.quote_name if hasattr(compiler, "quote_name") else compiler.quote_name_unless_alias
    return f"{quote(alias)}.{quote(field.column)}"


def add_where(compiler: Any, sql: str, params: Sequence[Any]) -> None:
    """Add a condition to the statement that is being compiled. The query is left as it is."""
    terms: list[Any] = [] if compiler.where is None else [compiler.where]
    compiler.where = WhereNode([*terms, WrittenSQL(sql, params)])  # type: ignore[list-item]  # it takes any expression


def with_null_tests(node: Any, is_nullable: Callable[[str, Any], bool]) -> Any:
    """A copy of a condition in which a lookup is false, and not unknown, where one of these columns is NULL.

    `is_nullable` takes an alias and a field. Negated parts are left as they are.
    """

    def columns(lookup: Any) -> Iterator[Any]:
        for side in (lookup.lhs, lookup.rhs):
            while isinstance(side, Transform):
                side = side.lhs
            column: Any = side.source if isinstance(side, Ref) else side  # type: ignore[attr-defined]  # private
            if isinstance(column, Col) and column.alias and is_nullable(column.alias, column.target):
                yield side

    def tested(term: Any) -> Any:
        if isinstance(term, WhereNode):
            return term if term.negated else with_null_tests(term, is_nullable)
        if not isinstance(term, Lookup) or term.lookup_name == "isnull":
            return term
        terms: list[Any] = [term, *(IsNull(column, False) for column in columns(term))]
        return WhereNode(terms) if terms[1:] else term

    return node.create([tested(term) for term in node.children], node.connector, node.negated)


def join_condition(join: Any) -> Any:
    """The `FilteredRelation` of a join, if it has one."""
    return join.filtered_relation


def changed_join(join: Any, condition: WrittenSQL | None, outer: bool) -> Any:
    """A copy of the join with `condition` in place of its `FilteredRelation`; with `outer`, as a LEFT JOIN."""
    changed = copy.copy(join)
    changed.filtered_relation, changed.join_type = condition, LOUTER if outer else join.join_type
    return changed


def join_alias(join: Any) -> str:
    return str(join.table_alias)


def column_source(column: Any) -> tuple[str, Any]:
    """The alias and the field of a column. The alias is empty where the statement names no table."""
    return column.alias or "", column.target


def is_having(compiler: Any, node: Any) -> bool:
    """Whether this condition is the whole HAVING clause of the statement that is being compiled."""
    return node is getattr(compiler, "having", None)


def is_negated(node: Any) -> bool:
    return bool(node.negated)


def locks_rows(compiler: Any) -> bool:
    return bool(compiler.query.select_for_update)


def selects_instances(compiler: Any) -> bool:
    """Whether the select list has the model's own columns, which it has not after `values()`."""
    return bool(compiler.query.default_cols)


def selected_count(compiler: Any) -> int:
    """How many columns the statement selects, once it has been written."""
    return len(compiler.select or ())


def model_of(compiler: Any) -> Any:
    """The model of the query, or None, as when a constraint is validated."""
    return compiler.query.model


def is_ordered(compiler: Any) -> bool:
    """Whether the query was given an ordering of its own."""
    return bool(compiler.query.order_by)


def is_explain(compiler: Any) -> bool:
    return bool(compiler.query.explain_info)


def is_column(expression: Any) -> bool:
    return isinstance(expression, Col)


def instance_columns(compiler: Any, select: Sequence[Any], klass_info: Any) -> Iterator[tuple[int, Any]]:
    """The positions and columns in a select list that become the attributes of model instances."""
    pending = [klass_info] if klass_info and compiler.query.default_cols and not compiler.query.subquery else []
    positions: set[int] = set()
    for info in pending:
        pending += info.get("related_klass_infos", ())
        positions.update(info["select_fields"])
    return ((at, select[at][0]) for at in sorted(positions) if isinstance(select[at][0], Col))


def takes_more_columns(compiler: Any) -> bool:
    """False if the select list must match another: in a union, or around a filter on a window function."""
    return not compiler.query.combinator and not compiler.query.where.contains_over_clause


def repeats_columns(compiler: Any) -> bool:
    """Whether the database has to recognize an expression of one clause in another: with GROUP BY or DISTINCT."""
    return compiler.query.group_by is not None or bool(compiler.query.distinct)


def plain_filters(compiler: Any, alias: str, rows: QuerySet[Any], is_plain: Callable[[Any], bool]) -> QuerySet[Any]:
    """`rows`, with those of the query's conditions that compare a plain column of the alias with a given value."""
    rows, where = rows.all(), compiler.query.where
    own = rows.query.get_initial_alias()
    for term in where.children if where.connector == "AND" and not where.negated else ():
        if not (isinstance(term, Lookup) and isinstance(term.lhs, Col) and term.lhs.alias == alias):
            continue
        if term.lookup_name == "isnull" and alias != compiler.query.base_table:
            # It also holds where an outer join has found no row.
            continue
        values = term.rhs if isinstance(term.rhs, list | tuple | set) else [term.rhs]
        if is_plain(term.lhs.target) and not any(hasattr(value, "resolve_expression") for value in values):
            rows.query.where.add(term.relabeled_clone({alias: own}), "AND")
    return rows


def is_write(compiler: Any) -> bool:
    return isinstance(compiler, SQLInsertCompiler | SQLUpdateCompiler | SQLDeleteCompiler)


def recompiled(compiler: Any) -> Any:
    """A new compiler for a copy of the same query."""
    return compiler.query.clone().get_compiler(compiler.using, compiler.connection, compiler.elide_empty)


def inserted_rows(compiler: Any) -> tuple[Sequence[Model], bool]:
    """The rows of an INSERT, and whether they overwrite those that they conflict with."""
    return compiler.query.objs, compiler.query.on_conflict is OnConflict.UPDATE


def updated_values(compiler: Any) -> Mapping[Any, Mapping[str, Any]]:
    """What an UPDATE would write, by primary key; nothing for any other statement. It runs a SELECT."""
    update = compiler.query
    if not isinstance(compiler, SQLUpdateCompiler) or not update.values:
        return {}
    changes: list[Any] = update.values
    given = {field.name if isinstance(value, Model) else field.attname: value for field, _, value in changes}
    computed = {name: value for name, value in given.items() if hasattr(value, "resolve_expression")}
    aliases = {f"accesscontrol_{name}": value for name, value in computed.items()}
    rows: QuerySet[Any] = QuerySet(update.model, update.chain(Query), compiler.connection.alias)
    found = rows.order_by().annotate(**aliases).values_list("pk", *aliases)
    return {key: given | dict(zip(computed, values, strict=True)) for key, *values in found}


def is_insert(compiler: Any) -> bool:
    return isinstance(compiler, SQLInsertCompiler)


def conflict_columns(compiler: Any) -> list[Any]:
    """The fields by which an upsert finds the rows to overwrite. None are named on MySQL."""
    return list(compiler.query.unique_fields)


def inserted_keys(compiler: Any, result: Any) -> list[Any]:
    """The keys of the rows that a statement has surely inserted, given what `execute_sql` has returned."""
    if not is_insert(compiler) or compiler.query.on_conflict is not None:
        return []
    key, returned = compiler.query.model._meta.pk, list(compiler.returning_fields or ())
    if key in returned and result:
        return [row[returned.index(key)] for row in result]
    keys = (getattr(row, key.attname) for row in compiler.query.objs)
    return [each for each in keys if each is not None and not hasattr(each, "resolve_expression")]


def assigned_values(compiler: Any) -> dict[Any, Any] | None:
    """By field, the values and expressions that an UPDATE assigns. None for any other statement."""
    update = compiler.query
    return {field: value for field, _, value in update.values} if isinstance(compiler, SQLUpdateCompiler) else None


def single_key(compiler: Any) -> Any:
    """The primary key that is the whole condition of an UPDATE or a DELETE, as in `save()`. Otherwise None."""
    query = compiler.query
    if query.where.negated or len(query.where.children) != 1:
        return None
    term = query.where.children[0]
    if not isinstance(term, Lookup) or term.lookup_name != "exact" or not isinstance(term.lhs, Col):
        return None
    is_own_key = term.lhs.target == query.model._meta.pk and term.lhs.alias == query.base_table
    return term.rhs if is_own_key and not hasattr(term.rhs, "resolve_expression") else None


def matched_keys(compiler: Any) -> list[Any]:
    """The keys of the rows that a DELETE would remove. It runs a SELECT."""
    query = compiler.query.chain(Query)
    query.get_initial_alias()
    rows: QuerySet[Any] = QuerySet(query.model, query, compiler.connection.alias)
    return list(rows.order_by().values_list("pk", flat=True))

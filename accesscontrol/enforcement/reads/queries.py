"""Hooks into Django's SQL compiler, so that every query gets the conditions of `conditions.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from django.core.exceptions import EmptyResultSet, FullResultSet
from django.db.models import DecimalField

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads import hidden_fields
from accesscontrol.enforcement.reads.conditions import NEVER, QueryConditions, all_of
from accesscontrol.engine.sql import database_limits
from accesscontrol.engine.sql.database_limits import Fragment
from accesscontrol.internals import compiler as compiling
from accesscontrol.internals.hooks import intercept_private

Original = Callable[..., Any]

_CONDITIONS = "_accesscontrol_conditions"
_enclosing: ContextVar[QueryConditions | None] = ContextVar("accesscontrol.enclosing_query", default=None)
#: A HAVING clause is being compiled, and no aggregate in it.
_after_grouping: ContextVar[bool] = ContextVar("accesscontrol.after_grouping", default=False)


def conditions_of(compiler: Any) -> QueryConditions:
    found: QueryConditions | None = vars(compiler).get(_CONDITIONS)
    if found is None:
        found = vars(compiler)[_CONDITIONS] = QueryConditions(compiler, _enclosing.get())
    return found


def _begin(original: Original, compiler: Any, *args: Any, **kwargs: Any) -> Any:
    # A compiler can be used twice, and a query is judged when it runs.
    vars(compiler).pop(_CONDITIONS, None)
    return original(compiler, *args, **kwargs)


def _with(variable: ContextVar[Any], value: Any, function: Original, *args: Any, **kwargs: Any) -> Any:
    token = variable.set(value)
    try:
        return function(*args, **kwargs)
    finally:
        variable.reset(token)


def _subquery(original: Original, query: Any, compiler: Any, connection: Any) -> Any:
    if not scope.hides():
        return original(query, compiler, connection)
    conditions = conditions_of(compiler)
    before = conditions.root.outer_masks
    sql, params = _with(_enclosing, conditions, original, query, compiler, connection)
    if connection.vendor == "mysql" and conditions.root.outer_masks > before and sql.endswith(" LIMIT 1)"):
        # An offset keeps MariaDB from rewriting EXISTS as `(mask, key) IN (...)`, which it then cannot run.
        sql = f"{sql[:-1]} OFFSET 0)"
    return sql, params


def _from_clause(original: Original, compiler: Any) -> Any:
    if scope.hides():
        for alias in compiling.unjoined_aliases(compiler):
            if needed := conditions_of(compiler).for_where(alias):
                compiling.add_where(compiler, *all_of(needed))
    return original(compiler)


def _join(original: Original, join: Any, compiler: Any, connection: Any) -> Any:
    if not scope.hides():
        return original(join, compiler, connection)
    needs = conditions_of(compiler).for_join(compiling.join_alias(join))
    on = list(needs.on)
    if (own := compiling.join_condition(join)) is not None:
        try:
            with suppress(FullResultSet):
                sql, params = compiler.compile(own)
                on.append((f"({sql})", params))
        except EmptyResultSet:
            on.append(NEVER)
    changed = compiling.changed_join(join, compiling.WrittenSQL(*all_of(on)) if on else None, needs.outer)
    # The columns that it compares are written as they are, so that indexes serve. `on` has their conditions.
    with bypass.Block(bypass.LIBRARY):
        return original(changed, compiler, connection)


def _column(original: Original, column: Any, compiler: Any, connection: Any) -> Any:
    plain = original(column, compiler, connection)
    alias, field = compiling.column_source(column)
    if not alias or not scope.hides():
        return plain
    conditions = conditions_of(compiler)
    owner = conditions.owner_of(alias) or conditions
    needed = [*owner.for_join(alias).masks, *owner.for_field(alias, field)]
    if not needed:
        return plain
    sql, params = _masked(plain[0], field, all_of(needed), connection)
    if connection.vendor == "mysql" and owner is conditions and _after_grouping.get():
        # There, HAVING can only name grouped columns. The value is the same throughout the group.
        return f"MAX({sql})", list(params)
    conditions.root.outer_masks += owner is not conditions and "SELECT" in sql
    if getattr(connection.features, "uses_server_side_binding", False) and compiling.repeats_columns(owner.compiler):
        # PostgreSQL would take $1 in one clause and $2 in another for different expressions.
        sql, params = database_limits.with_params_written(connection, sql, params)
    return sql, list(params)


def _masked(column: str, field: Any, visible: Fragment, connection: Any) -> Fragment:
    sql = f"(CASE WHEN {visible[0]} THEN {column} END)"
    if connection.vendor == "sqlite":
        # Unlike its column, an expression has neither a type affinity nor a collation.
        if isinstance(getattr(field, "output_field", field), DecimalField):
            sql = f"CAST({sql} AS NUMERIC)"
        if collation := getattr(field, "db_collation", None):
            sql = f"({sql} COLLATE {connection.ops.quote_name(collation)})"
    return sql, visible[1]


def _where(original: Original, node: Any, compiler: Any, connection: Any) -> Any:
    if not scope.hides():
        return original(node, compiler, connection)
    if connection.vendor == "mysql" and compiling.is_having(compiler, node) and not _after_grouping.get():
        return _with(_after_grouping, True, _where, original, node, compiler, connection)
    if compiling.is_negated(node):
        # `exclude()` keeps a row whose column is NULL, but Django sees to that only for columns that it knows can be.
        node = compiling.with_null_tests(node, conditions_of(compiler).makes_nullable)
    return original(node, compiler, connection)


def _outside_having(original: Original, *args: Any, **kwargs: Any) -> Any:
    return (
        _with(_after_grouping, False, original, *args, **kwargs) if _after_grouping.get() else original(*args, **kwargs)
    )


def _select_list(original: Original, compiler: Any, with_col_aliases: bool = False) -> Any:
    """Note which attributes of the instances may be hidden. A NULL that could also be the stored value gets a flag."""
    select, klass_info, annotations = original(compiler, with_col_aliases=with_col_aliases)
    if not scope.hides():
        return select, klass_info, annotations
    conditions, flags = conditions_of(compiler), dict[Any, int]()
    for position, (column, (sql, params), name) in enumerate(select if compiling.selects_instances(compiler) else ()):
        if name is not None or not compiling.is_column(column):
            continue
        alias, field = compiling.column_source(column)
        if conditions.for_field(alias, field):
            # As a common table expression, the query has its columns read by name.
            name = compiler.connection.ops.quote_name(field.column)
            select[position] = column, (f"{sql} AS {name}", params), None
    has_room = not with_col_aliases and compiling.takes_more_columns(compiler)
    for position, column in compiling.instance_columns(compiler, select, klass_info):
        alias, field = compiling.column_source(column)
        if not (needed := conditions.for_field(alias, field)):
            if conditions.comes_masked(alias, field):
                conditions.hideable[position] = None
            continue
        hidden_fields.make_hideable(field)
        sql, params = all_of(needed)
        conditions.hideable[position] = None
        if has_room and (field.null or hasattr(field, "from_db_value")):
            flag = compiling.WrittenSQL(f"(CASE WHEN {sql} THEN 1 END)", params)
            if (key := (sql, repr(params))) not in flags:
                flags[key] = len(select)
                select.append((flag, (flag.sql, flag.params), None))
            conditions.hideable[position] = flags[key]
    return select, klass_info, annotations


def _results(original: Original, compiler: Any, *args: Any, **kwargs: Any) -> Any:
    rows = original(compiler, *args, **kwargs)
    conditions = vars(compiler).get(_CONDITIONS)
    return _with_hidden_marked(rows, conditions.hideable) if conditions and conditions.hideable else rows


def _with_hidden_marked(rows: Iterable[Any], hideable: dict[int, int | None]) -> Iterator[list[Any]]:
    for row in map(list, rows):
        for position, flag in hideable.items():
            if row[position if flag is None else flag] is None:
                row[position] = hidden_fields.HIDDEN
        yield row


def install() -> None:
    intercept_private("begin compiling", _begin)
    intercept_private("subquery", _subquery)
    intercept_private("subquery", _outside_having)
    intercept_private("aggregate", _outside_having)
    intercept_private("from clause", _from_clause)
    intercept_private("join", _join)
    intercept_private("column", _column)
    intercept_private("where", _where)
    intercept_private("select list", _select_list)
    intercept_private("results", _results)

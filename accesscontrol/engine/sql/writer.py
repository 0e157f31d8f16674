"""Writes a plan as an SQL condition.

Relations are subqueries, never joins, so the caller's queryset keeps its rows, its aggregates and its locks.
The text is written here because building the same subqueries with the ORM takes longer than running them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.utils import timezone

from accesscontrol import internals
from accesscontrol.engine.holdings.statement import condition_text
from accesscontrol.engine.plan.nodes import (
    TRUE,
    And,
    Below,
    Constant,
    IsSet,
    Junction,
    Keys,
    Match,
    Node,
    Not,
    Related,
    Source,
    Stored,
)
from accesscontrol.engine.sql import database_limits
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.grants import CONDITIONAL_ROW, ROW
from accesscontrol.models.records import primary_database
from accesscontrol.models.row_keys import all_from_stored, is_native, key_column
from accesscontrol.policy.lookups.compiling import compile_lookup
from accesscontrol.policy.lookups.paths import Field, Hop, Path, base_field, key_aliases

#: Gives the SQL for a column of the row that a plan is about.
Columns = Callable[[Field], str]


class Table:
    """A model in a subquery. The tables of multi-table parents are joined as their columns are asked for."""

    def __init__(self, writer: Writer, model: type[models.Model]) -> None:
        self.writer = writer
        self.model: Any = model._meta.concrete_model
        self.aliases = {self.model: writer.alias()}
        self.sql = f"{writer.quote(model._meta.db_table)} {self.aliases[self.model]}"

    def column(self, field: Any) -> str:
        """The SQL for a field's column. May add a join to `self.sql`, so read that afterwards."""
        if field in key_aliases(self.model):
            field = self.model._meta.pk
        owner = field.model._meta.concrete_model
        if owner not in self.aliases:
            link = next(step.join_field for step in reversed(self.model._meta.get_path_to_parent(owner)))
            child, alias = self.column(link), self.aliases.setdefault(owner, self.writer.alias())
            table, key = self.writer.quote(owner._meta.db_table), self.writer.quote(link.target_field.column)
            self.sql += f" INNER JOIN {table} {alias} ON {alias}.{key} = {child}"
        return f"{self.aliases[owner]}.{self.writer.quote(field.column)}"


class Writer:
    """Writes nodes as SQL for one connection, and collects `params` in the order in which it returns their SQL."""

    def __init__(self, connection: BaseDatabaseWrapper, home: str | None = None) -> None:
        self.connection = connection
        #: The database that has the plan's grants.
        self.home = home or primary_database()
        self.quote = connection.ops.quote_name
        self.params: list[Any] = []
        self._numbers = count()

    def alias(self) -> str:
        """A new table alias."""
        return f"ac{next(self._numbers)}"

    def placeholders(self, values: Sequence[Any]) -> str:
        """Add the values to `params`, and return a `%s` for each."""
        self.params += values
        return ", ".join(["%s"] * len(values))

    def fitted(self, sql: str) -> database_limits.Fragment:
        """The finished `sql` and its parameters, of which there are no more than a statement can take."""
        return database_limits.fitted(self.connection, sql, self.params)

    def write(self, node: Node, column: Columns, pointwise: bool = False) -> str:
        """SQL that is true where `node` holds, and false or NULL elsewhere.

        `pointwise` subqueries look up one row at a time, instead of building the set of all that match.
        """
        match node:
            case Junction():
                word = " AND " if isinstance(node, And) else " OR "
                return database_limits.joined(word, [self.write(part, column, pointwise) for part in node.parts])
            case Not(part=IsSet() as part):
                return f"{column(part.column)} IS NULL"
            case Not():
                return f"(({self.write(node.part, column, True)}) IS NOT TRUE)"
            case Keys():
                return self._keys(column(node.column), node.column, node.values)
            case IsSet():
                return f"{column(node.column)} IS NOT NULL"
            case Stored():
                return self._stored(column(node.column), node, pointwise)
            case Related():
                table = Table(self, node.hop.model)
                remote, inner = table.column(node.hop.remote), self.write(node.part, table.column, pointwise)
                return self._among(column(node.hop.local), remote, f"{table.sql} WHERE {inner}", pointwise)
            case Below():
                return f"{column(node.hop.local)} IN ({self._subtree(node)})"
            case Match():
                return self._match(node, column)
            case Constant():
                return "1 = 1" if node.value else "1 = 0"
        raise TypeError(f"SQL cannot read {node!r}.")

    def _keys(self, sql: str, column: Field, values: frozenset[Any]) -> str:
        kind = base_field(column)
        ready = [kind.get_db_prep_value(value, self.connection, prepared=True) for value in values]
        return f"{sql} IN ({self.placeholders(ready)})" if ready else "1 = 0"

    def _stored(self, sql: str, node: Stored, pointwise: bool) -> str:
        source = node.source
        if self.connection.alias == self.home and is_native(source.key):
            return self._among(sql, *self.source(source), pointwise)
        # A replica's copy of the grants may be behind, and another database has none.
        writer = Writer(connections[self.home])
        key, rows = writer.source(source)
        with writer.connection.cursor() as cursor:
            cursor.execute(*writer.fitted(f"SELECT {key} FROM {rows}"))
            return self._keys(sql, node.column, frozenset(all_from_stored(source.key, (row[0] for row in cursor))))

    def source(self, source: Source) -> tuple[str, str]:
        """The subquery for a `Source`, in two parts: its key column, and all that follows FROM."""
        alias = self.alias()
        now = self.connection.ops.adapt_datetimefield_value(source.moment or timezone.now())
        terms = [
            f"{alias}.holder_key IN ({self.placeholders(sorted(source.holders))})",
            f"{alias}.content_type_id = {source.content_type:d}",
            f"({alias}.expires IS NULL OR {alias}.expires > {self.placeholders([now])})",
        ]
        if source.role is not None:
            terms.append(f"{alias}.role_id = {source.role:d}")
        else:
            terms.append(f"{alias}.reach = {ROW if source.condition is None else CONDITIONAL_ROW}")
            terms.append(
                f"({alias}.mask & {source.mask:d}) <> 0 AND {alias}.field IN ({self.placeholders(source.fields)})"
            )
        if source.condition is not None:
            text = condition_text(self.connection, f"{alias}.{self.quote('condition')}")
            terms.append(f"{text} = {self.placeholders([source.condition])}")
        table = self.quote((Grant if source.role is None else Assignment)._meta.db_table)
        return f"{alias}.{key_column(source.key)}", f"{table} {alias} WHERE {' AND '.join(terms)}"

    def _subtree(self, node: Below) -> str:
        """The keys of the rows that satisfy the node's part, and of all below them. UNION ends cycles."""
        name, roots, children = self.alias(), Table(self, node.hop.model), Table(self, node.hop.model)
        root, seed = roots.column(node.hop.remote), self.write(node.part, roots.column)
        child, link = children.column(node.hop.remote), children.column(node.hop.local)
        passed = "" if node.between is TRUE else f" WHERE {self.write(node.between, children.column, True)}"
        internals.allow_deep_recursion(self.connection)
        return (
            f"WITH RECURSIVE {name}(k) AS (SELECT {root} FROM {roots.sql} WHERE {seed} UNION "
            f"SELECT {child} FROM {children.sql} INNER JOIN {name} ON {link} = {name}.k{passed}) SELECT k FROM {name}"
        )

    def _match(self, node: Match, column: Columns) -> str:
        def plain(path: Path) -> internals.RawSQLColumn:
            sql = self._scalar(path.hops, path.column, column)
            return internals.RawSQLColumn(sql, path.column, base_field(path.column))

        sql, params = compile_lookup(node.model, node.path, node.value, plain, self.connection)
        self.params += params
        return f"({sql})"

    def _scalar(self, hops: tuple[Hop, ...], field: Field, column: Columns) -> str:
        if not hops:
            return column(field)
        table = Table(self, hops[0].model)
        value, remote = self._scalar(hops[1:], field, table.column), table.column(hops[0].remote)
        return f"(SELECT {value} FROM {table.sql} WHERE {remote} = {column(hops[0].local)})"

    def _among(self, outer: str, inner: str, rows: str, pointwise: bool) -> str:
        if not pointwise:
            return f"{outer} IN (SELECT {inner} FROM {rows})"
        lookup = f"SELECT 1 FROM {rows} AND {inner} = {outer}"
        # MariaDB would turn EXISTS back into IN, and may then build the whole set for one row.
        return f"({lookup} LIMIT 1) IS NOT NULL" if self.connection.vendor == "mysql" else f"EXISTS ({lookup})"

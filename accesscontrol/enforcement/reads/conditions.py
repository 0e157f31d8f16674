"""Works out the SQL conditions that limit one query to what the principal may view.

A table gets a condition in WHERE or ON, and a column that may be hidden becomes `CASE WHEN ... THEN column END`.
No table is replaced by a subquery, so grouping, locking and indexes work as they do without enforcement.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

from django.db import router
from django.db.models import Model

from accesscontrol import bypass, internals
from accesscontrol.enforcement import scope, tables
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.engine import Engine, Plan
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import FALSE, TRUE, IsSet, Node, Related
from accesscontrol.engine.sql import expression
from accesscontrol.engine.sql.database_limits import Fragment
from accesscontrol.internals import compiler as compiling
from accesscontrol.policy.lookups.paths import Hop, base_field, hops_of, key_aliases

NEVER: Fragment = ("1 = 0", ())


class Join(NamedTuple):
    """What a join needs so that a hidden row is as if it were missing."""

    #: For its ON clause.
    on: list[Fragment]
    #: It has to become a LEFT JOIN, or a hidden row would take a visible one with it.
    outer: bool = False
    #: For each of its columns instead, where it has to stay an inner join.
    masks: tuple[Fragment, ...] = ()


class QueryConditions:
    """The conditions for one compiler. `outer` has those of the query that this one is a subquery of."""

    def __init__(self, compiler: Any, outer: QueryConditions | None) -> None:
        self.compiler, self.outer = compiler, outer
        self.root: QueryConditions = self if outer is None else outer.root
        #: On the root: the models of which something may be hidden.
        self.limited: set[type[Model]] = set()
        #: On the root: how often a subquery has read an outer column whose condition has a subquery of its own.
        self.outer_masks = 0
        #: By position in the select list: the position of the flag that says whether it is visible, if it has one.
        self.hideable: dict[int, int | None] = {}
        self._joins: dict[str, Join] = {}
        self._fields: dict[tuple[str, Any], list[Fragment]] = {}

    @cached_property
    def engine(self) -> Engine:
        if self.outer is not None:
            return self.root.engine
        with bypass.Block(bypass.LIBRARY):
            return engine_of(scope.principal_access())

    def owner_of(self, alias: str) -> QueryConditions | None:
        """The conditions of the query that has this alias: this one, or one around it."""
        if compiling.query_table(self.compiler, alias) is not None:
            return self
        return None if self.outer is None else self.outer.owner_of(alias)

    def _model(self, alias: str) -> Any:
        """The model of the alias's own table."""
        if (table := compiling.query_table(self.compiler, alias)) is None:
            return tables.models_by_table().get(alias)
        named = (model for model in table.models if model is not None and model._meta.db_table == table.name)
        return next(named, None) or tables.models_by_table().get(table.name)

    def _child_alias(self, alias: str) -> str | None:
        """If the alias is only there for the inherited columns of a multi-table child: that child's alias."""
        table = compiling.query_table(self.compiler, alias)
        inherited = table is not None and getattr(getattr(table.relation, "remote_field", None), "parent_link", False)
        return table.parent if table is not None and inherited else None

    def _row_model(self, alias: str) -> Any:
        """The model whose rows the alias is a part of."""
        child = self._child_alias(alias)
        return self._model(alias) if child is None else self._row_model(child)

    def for_where(self, alias: str) -> list[Fragment]:
        """The conditions on a table that is not joined to another."""
        if not tables.is_protected(model := self._model(alias)):
            return []
        with bypass.Block(bypass.LIBRARY):
            node = self._first_rows(alias, model) if has_policy(model) else self._links(alias, None)
            return self._write(alias, node, pointwise=False)

    def _first_rows(self, alias: str, model: type[Model]) -> Node:
        plan, database = self.engine.plan(model, "view"), self.compiler.connection.alias
        if plan.node.needs_python:
            if expression.is_filtered(self.compiler, plan.node):
                return TRUE
            return self._exact(plan, self._candidates(alias))
        if expression.is_filtered(self.compiler, plan.node) or expression.is_filtered(self.compiler, plan.listing):
            return TRUE
        return plan.compiled.inlined if database == router.db_for_write(model) else plan.listing

    def _candidates(self, alias: str) -> Any:
        """The rows of the alias's table that the query's plain filters leave, for a predicate to be asked about."""
        model = self._model(alias)
        # Only by columns that cannot be hidden, or `TooManyCandidates` would tell of their values.
        return compiling.plain_filters(self.compiler, alias, self._all(model), partial(_is_always_visible, model))

    def for_join(self, alias: str) -> Join:
        if alias not in self._joins:
            self._joins[alias] = self._join(alias)
        return self._joins[alias]

    def _join(self, alias: str) -> Join:
        table = compiling.query_table(self.compiler, alias)
        if table is None or table.parent is None:
            return Join([])
        parent = self.for_join(table.parent)
        needed = [*parent.masks, *self._joined_rows(alias, table)]
        for theirs, own in table.fields:
            needed += [*self.for_field(table.parent, theirs), *self.for_field(alias, own)]
        if not table.assumes_match:
            return Join(needed)
        if compiling.locks_rows(self.compiler) and not parent.outer:
            # PostgreSQL cannot lock the rows of a LEFT JOIN.
            return Join([], masks=tuple(needed))
        return Join(needed, outer=bool(needed) or parent.outer)

    def _joined_rows(self, alias: str, table: compiling.QueryTable) -> list[Fragment]:
        model = self._model(alias)
        if not tables.is_protected(model) or self._child_alias(alias) is not None or self._is_far_end(table):
            return []
        with bypass.Block(bypass.LIBRARY):
            arrived_by = getattr(table.relation, "field", None)
            own = self._visible(model, None, partial(self._candidates, alias)) if has_policy(model) else TRUE
            links = self._links(alias, arrived_by) if self._has_link_conditions(alias) else TRUE
            return self._write(alias, nodes.all_of(own, links), pointwise=False)

    def _has_link_conditions(self, alias: str) -> bool:
        """Whether the alias stands for many-to-many links. With a policy, it does only if an end leads to it."""
        model, table = self._model(alias), compiling.query_table(self.compiler, alias)
        links = tables.links_in(model) if tables.is_protected(model) else []
        arrived_by = None if table is None else getattr(table.relation, "field", None)
        from_an_end = arrived_by is not None and any(arrived_by in link.columns for link in links)
        return bool(links) and (from_an_end or not has_policy(model))

    def _is_far_end(self, table: compiling.QueryTable) -> bool:
        """Whether the join leads from a link to one of its ends, which the link's own conditions have covered."""
        if table.parent is None or not self._has_link_conditions(table.parent):
            return False
        return any(table.relation in link.columns for link in tables.links_in(self._model(table.parent)))

    def _links(self, alias: str, arrived_by: Any) -> Node:
        """A link exists if both its ends are visible, and its field is. The end that the query came from is visible."""
        return nodes.all_of(*self._ends(alias, self._model(alias), arrived_by))

    def _ends(self, alias: str, through: type[Model], arrived_by: Any) -> Iterator[Node]:
        for link in tables.links_in(through):
            for end, field in ((link.owner, link.field), (link.other, None)):
                if not has_policy(end.model):
                    continue
                among = partial(self._rows_at, alias, through, end)
                row = TRUE if end.column is arrived_by else self._visible(end.model, None, among)
                hideable = field is not None and tables.could_hide(end.model, field)
                shown = self._visible(end.model, field, among) if hideable else TRUE
                if (node := nodes.all_of(row, shown)) is not TRUE:
                    yield self._leads_to(through, end, node)

    def _rows_at(self, alias: str, through: type[Model], end: tables.End) -> Any:
        """The rows at this end that the query could need. A related manager names its row, and needs no other."""
        plain = end.column if _is_always_visible(through, end.column) else None
        links = compiling.plain_filters(self.compiler, alias, self._all(through), lambda field: field is plain)
        if end.generic or not internals.conjuncts(links):
            return self._all(end.model)
        return self._all(end.model).filter(**{f"{end.target.name}__in": links.values(end.column.attname)})

    def _leads_to(self, through: Any, end: tables.End, node: Node) -> Node:
        """The links whose row at this end satisfies `node`, or that have none there."""
        if end.generic is None:
            hops, unset = hops_of(end.column) or (), nodes.negate(IsSet(end.column)) if end.column.null else FALSE
        else:
            hops = (Hop(end.column, end.model, end.target),)
            unset = nodes.negate(nodes.keys(through._meta.get_field(end.generic.ct_field), [end.content_type]))
        return nodes.any_of(unset, self.engine.coverage.follow(hops, node))

    def for_field(self, alias: str, field: Any) -> list[Fragment]:
        """The condition under which a column of a visible row is visible. There is none if it always is."""
        if (alias, field) not in self._fields:
            model, found = self._row_model(alias), []
            if tables.is_protected(model) and issubclass(model, field.model) and tables.could_hide(model, field):
                with bypass.Block(bypass.LIBRARY):
                    found = self._write(alias, self._visible(model, field), pointwise=True)
            self._fields[alias, field] = found
        return self._fields[alias, field]

    def comes_masked(self, alias: str, field: Any) -> bool:
        """Whether a column is read from a common table expression, whose own query may have made it NULL."""
        if self._model(alias) is not None or not tables.could_hide(field.model, field):
            return False
        return self.engine.field_plan(field.model, "view", field.name).node is not TRUE

    def makes_nullable(self, alias: str, field: Any) -> bool:
        """Whether a column that cannot hold NULL may read as NULL, in this query or one around it."""
        if field.null:
            return False
        if (owner := self.owner_of(alias)) is None:
            # It is read from a subquery in FROM, whose joins are not known here.
            return True
        join = owner.for_join(alias)
        return bool(join.outer or join.masks or owner.for_field(alias, field)) or owner.comes_masked(alias, field)

    def _visible(self, model: type[Model], field: Any = None, among: Callable[[], Any] | None = None) -> Node:
        """The rows that are visible; or, of those, the ones whose `field` is. A predicate is asked `among` these."""
        plan = self.engine.plan(model, "view") if field is None else self.engine.field_plan(model, "view", field.name)
        if not plan.node.needs_python:
            return plan.listing
        return self._exact(
            self.engine.plan(model, "view", field and field.name), among() if among else self._all(model)
        )

    def _all(self, model: type[Model]) -> Any:
        return model._base_manager.using(self.compiler.connection.alias)

    def _exact(self, plan: Plan, candidates: Any) -> Node:
        """The keys of the candidates that a plan with Python predicates allows."""
        key = candidates.model._meta.pk
        allowed = self.engine.filter(plan, candidates).values_list("pk", flat=True)
        return nodes.keys(key, map(base_field(key).get_prep_value, allowed))

    def _write(self, alias: str, node: Node, pointwise: bool) -> list[Fragment]:
        if node is TRUE:
            return []
        model, whole = self._model(alias), self._row_model(alias)
        self.root.limited.add(whole)
        if node is FALSE:
            return [NEVER]
        key, keys = model._meta.pk, key_aliases(model)
        local = model._meta.concrete_model._meta.local_concrete_fields
        if not all(column in local or column in keys for column in nodes.own_columns(node)):
            # The plan reads another table of a multi-table model, which the query may not have joined.
            node = Related(node, Hop(key, whole, key))

        def column(field: Any) -> str:
            return compiling.column_sql(self.compiler, alias, key if field in keys else field)

        return [expression.to_sql(node, column, self.compiler.connection, pointwise=pointwise)]


def _is_always_visible(model: type[Model], field: Any) -> bool:
    return not tables.could_hide(model, field)


def all_of(conditions: list[Fragment]) -> Fragment:
    return " AND ".join(sql for sql, _ in conditions), [param for _, params in conditions for param in params]

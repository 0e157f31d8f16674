"""Optimizes a plan for filtering: subqueries that turn out to have few keys are replaced by those keys."""

from __future__ import annotations

from dataclasses import replace
from itertools import starmap
from typing import Any

from django.db import connections, router

from accesscontrol.conf import settings
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import Below, Node, Or, Related, Source, Stored
from accesscontrol.engine.sql import database_limits, expression
from accesscontrol.engine.sql.writer import Writer
from accesscontrol.models.records import primary_database
from accesscontrol.models.row_keys import KEY_COLUMNS, all_from_stored, key_column
from accesscontrol.policy.lookups.paths import base_field


def inline_stored_keys(node: Node) -> Node:
    """An equivalent plan in which subqueries on grants and assignments list their keys, if these are few.

    Empty branches are dropped. Costs one query if the principal has more row keys than their holdings keep.
    """
    asked = {_maybe_few(part): None for part in nodes.walk(node) if isinstance(part, Stored)}
    few = _few_keys([source for source in asked if source.holders])

    def inline(part: Node, positive: bool) -> Node | None:
        if not isinstance(part, Stored) or (found := few.get(_maybe_few(part))) is None:
            return None
        if not part.many:
            return nodes.keys(part.column, found, part.own)
        # With one holder, the index gives the keys in order.
        return part if found else replace(part, source=replace(part.source, holders=part.many))

    return nodes.rewrite(node, inline) if few else node


def _maybe_few(node: Stored) -> Source:
    """The grants of the holders that are not known to have many."""
    return replace(node.source, holders=node.source.holders - node.many)


def _few_keys(sources: list[Source]) -> dict[Source, list[Any]]:
    """The keys of each source that has no more than `INLINE_LIMIT` of them."""
    limit = settings.INLINE_LIMIT
    found: dict[Source, list[Any]] = {source: [] for source in sources}
    columns = ", ".join(KEY_COLUMNS)

    def select(number: int, source: Source) -> database_limits.Fragment:
        writer = Writer(connections[primary_database()])
        first = f"SELECT {columns} FROM {writer.source(source)[1]} LIMIT {limit + 1:d}"
        return writer.fitted(f"SELECT {number}, {columns} FROM ({first}) s")

    for number, *values in database_limits.fetch_union(
        connections[primary_database()], starmap(select, enumerate(sources))
    ):
        key = sources[number].key
        found[sources[number]].append(values[KEY_COLUMNS.index(key_column(key))])
    return {source: all_from_stored(source.key, values) for source, values in found.items() if len(values) <= limit}


def inline_alternatives(node: Node) -> Node:
    """An equivalent plan in which a relation that is one of several alternatives lists its keys, if they are few.

    A subquery under an OR makes PostgreSQL and MySQL read the whole table. Each such relation costs a query.
    """

    def inline(part: Node, positive: bool) -> Node | None:
        if isinstance(part, Or) and positive:
            return nodes.any_of(
                *(
                    _as_keys_if_few(each) if isinstance(each, Related) else nodes.rewrite(each, inline)
                    for each in part.parts
                )
            )
        return part if isinstance(part, Related | Below) else None

    return nodes.rewrite(node, inline)


def _as_keys_if_few(node: Related) -> Node:
    hop, limit = node.hop, settings.INLINE_LIMIT
    connection = connections[router.db_for_write(hop.model)]
    if node.volatile or connection.vendor == "sqlite":
        return node
    rows = hop.model._base_manager.using(connection.alias).filter(expression.condition(node.part, hop.model))
    found = list(rows.order_by().values_list(hop.remote.attname, flat=True)[: limit + 1])
    prepare = base_field(hop.remote).get_prep_value
    return node if len(found) > limit else nodes.keys(hop.local, [prepare(key) for key in found if key is not None])

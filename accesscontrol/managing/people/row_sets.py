"""Evaluates the plans of many people on many rows with one query, whose cost does not multiply the two.

The plans of different people are made of the same few tests, and differ in keys, as in `where(owner=me)`. So the
database groups the rows by the outcome of each test and by those keys. A plan is then a set of groups, held as the bits
of a number.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import and_, or_
from typing import Any

from django.db import connections
from django.db.models import BooleanField, Case, Count, F, IntegerField, UUIDField, Value, When

from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import TRUE, Constant, Junction, Keys, Node, Not, Or
from accesscontrol.engine.sql import database_limits, expression
from accesscontrol.managing.people import counting
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import Field, base_field

#: Each test is a column that the database works out for every row. SQLite takes 32,766 parameters.
MAX_TESTS, MAX_VALUES = 200, 10_000


def _leaves(node: Node) -> Iterator[Node]:
    if isinstance(node, Junction | Not):
        yield from (leaf for child in node.children for leaf in _leaves(child))
    elif not isinstance(node, Constant):
        yield node


def _is_by_key(node: Node) -> bool:
    """Whether Python compares this as the database would. Text depends on a collation."""
    return isinstance(node, Keys) and isinstance(base_field(node.column), IntegerField | UUIDField)


class RowSets:
    """The rows of one model that satisfy `among`. Call `admit` with each node, then `load`, then `of` and `count`."""

    def __init__(self, policy: BoundPolicy, among: Node) -> None:
        self.policy, self.among = policy, among
        self._tests: dict[Node, None] = {}
        self._keys: dict[Field, set[Any]] = defaultdict(set)
        self._size = 0
        self._counts: list[int] = []
        self._bits: dict[Node, int] = {}
        self._by_key: dict[tuple[Field, Any], list[int]] = defaultdict(list)

    def admit(self, node: Node) -> bool:
        """Prepare for a node without predicates. False if its tests would be too many for one statement."""
        leaves = set(_leaves(node))
        new = [leaf for leaf in leaves if not _is_by_key(leaf) and leaf not in self._tests]
        size = sum(len(part.values) if isinstance(part, Keys) else 5 for leaf in new for part in nodes.walk(leaf))
        if new and self._tests and (len(self._tests) + len(new) > MAX_TESTS or self._size + size > MAX_VALUES):
            return False
        self._size += size
        self._tests |= dict.fromkeys(new)
        for leaf in leaves:
            if isinstance(leaf, Keys) and _is_by_key(leaf):
                self._keys[leaf.column] |= leaf.values
        return True

    def load(self) -> None:
        def when(node: Node, value: Any, output: Field) -> Case:
            return Case(When(expression.condition(node, self.policy.model), then=value), output_field=output)

        columns = [when(test, Value(True), BooleanField()) for test in self._tests]
        columns += [when(nodes.keys(it, keys), F(it.attname), base_field(it)) for it, keys in self._keys.items()]
        rows = counting.rows_where(self.policy, self.among)
        database_limits.before_many_conditions(connections[rows.db])
        named = {f"accesscontrol_{number}": column for number, column in enumerate(columns)}
        groups = rows.values(**named).annotate(accesscontrol_rows=Count("*")) if named else None
        found = [(rows.count(),)] if groups is None else list(groups.values_list(*named, "accesscontrol_rows"))
        self._counts = [group[-1] for group in found]
        for position, test in enumerate(self._tests):
            self._bits[test] = self._set_of(index for index, group in enumerate(found) if group[position])
        for position, column in enumerate(self._keys, len(self._tests)):
            prepare = base_field(column).get_prep_value
            for index, group in enumerate(found):
                self._by_key[column, prepare(group[position])].append(index)

    def _set_of(self, indexes: Iterable[int]) -> int:
        bits = bytearray(len(self._counts) // 8 + 1)
        for index in indexes:
            bits[index // 8] |= 1 << index % 8
        return int.from_bytes(bits, "little")

    def of(self, node: Node) -> int:
        """The set of the rows that satisfy an admitted node. Join sets with `|`; an empty one is 0."""
        everything = (1 << len(self._counts)) - 1
        if isinstance(node, Constant):
            return everything if node is TRUE and any(self._counts) else 0
        if isinstance(node, Junction):
            return reduce(or_ if isinstance(node, Or) else and_, map(self.of, node.parts))
        if isinstance(node, Not):
            return everything & ~self.of(node.part)
        if isinstance(node, Keys) and node not in self._bits:
            self._bits[node] = self._set_of(
                it for key in node.values for it in self._by_key.get((node.column, key), ())
            )
        return self._bits[node]

    def count(self, rows: int) -> int:
        """How many rows a set has."""
        return sum(count for count, bit in zip(self._counts, reversed(f"{rows:b}"), strict=False) if bit == "1")

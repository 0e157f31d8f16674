"""SQL that the queries for members share: the tables along a path, and keys of any type in one column."""

from __future__ import annotations

from collections.abc import Sequence

from django.db.models import Model

from accesscontrol.engine.holdings.statement import condition_text
from accesscontrol.engine.sql.writer import Table, Writer
from accesscontrol.policy.lookups.paths import Hop


class Chain:
    """The tables from a model along some hops, joined."""

    def __init__(self, writer: Writer, model: type[Model], hops: Sequence[Hop]) -> None:
        self.tables = [Table(writer, each) for each in (model, *(hop.model for hop in hops))]
        self.first, self.last = self.tables[0], self.tables[-1]
        self._joins = [
            f"{near.column(hop.local)} = {far.column(hop.remote)}"
            for near, hop, far in zip(self.tables, hops, self.tables[1:], strict=False)
        ]

    def rows(self, conditions: Sequence[str]) -> str:
        """All that follows FROM. Ask the tables for their columns first."""
        where = " AND ".join([*self._joins, *conditions]) or "1 = 1"
        return f"{', '.join(table.sql for table in self.tables)} WHERE {where}"


def key_text(writer: Writer, column: str) -> str:
    """SQL for a column as text, which `row_keys.from_text` reads."""
    return condition_text(writer.connection, column)

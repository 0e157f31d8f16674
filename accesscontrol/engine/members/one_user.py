"""Loads one user's teams, tenants and roles by rule, in one query for each database that has such tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime, time, timedelta
from typing import Any

from django.conf import settings as django_settings
from django.db import connections, models, router
from django.utils import timezone

from accesscontrol import internals
from accesscontrol.conf import settings
from accesscontrol.engine.holdings.loading import FromRules
from accesscontrol.engine.members.joins import Chain, key_text
from accesscontrol.engine.plan import me_values, nodes
from accesscontrol.engine.plan.nodes import FALSE, And, Match, Node, Or
from accesscontrol.engine.plan.planner import Planner
from accesscontrol.engine.sql.writer import Table, Writer
from accesscontrol.models.row_keys import from_text
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.members import MemberRule
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import ensure_valid

#: A rule with `now` whose next change cannot be worked out is read again this often.
_SHORTEST = timedelta(seconds=1)


def load(planner: Planner) -> FromRules:
    """Evaluate every `members` and `role_rules` entry for the planner's principal."""
    found = FromRules()
    if not planner.principal.signed_in:
        return found
    statements: dict[str, _Statement] = {}
    with me_values.recording() as found.tests:
        for source in registry.member_rules:
            ensure_valid(source.policy)
            alias = router.db_for_write(source.policy.model)
            if alias not in statements:
                statements[alias] = _Statement(alias, found, planner.coverage.holdings.moment)
            statements[alias].add(source, planner.rule(source.rule, source.policy, "view"))
    for statement in statements.values():
        statement.run()
    return found


class _Statement:
    """A UNION whose rows are (number, text). Each number has a function that takes the text."""

    def __init__(self, alias: str, found: FromRules, moment: datetime | None) -> None:
        self.writer, self.found, self.moment = Writer(connections[alias]), found, moment or timezone.now()
        # Parameters go in the order of the text, where the common table expressions come first.
        self.table_params: list[Any] = []
        self.tables: list[str] = []
        self.selects: list[str] = []
        self.readers: list[Callable[[str], object]] = []
        self.team_tables: dict[BoundPolicy, str] = {}

    def add(self, source: MemberRule, node: Node) -> None:
        if source.role is None:
            self._add_team(source.policy, node)
        elif node is not FALSE:
            self._add_role(source.policy, source.role, node)
        self._add_next_changes(node)

    def _select(self, value: str, rows: str, reader: Callable[[str], object]) -> None:
        self.selects.append(f"SELECT {len(self.readers)}, {key_text(self.writer, value)} FROM {rows}")
        self.readers.append(reader)

    def _matching(self, policy: BoundPolicy, node: Node) -> Iterator[str]:
        """A SELECT of keys for each alternative, since an OR would make the database read the whole table."""
        for part in () if node is FALSE else node.parts if isinstance(node, Or) else (node,):
            table = Table(self.writer, policy.model)
            key, condition = table.column(policy.key), self.writer.write(part, table.column)
            yield f"SELECT {key} AS k FROM {table.sql} WHERE {condition}"

    def _add_team(self, policy: BoundPolicy, node: Node) -> None:
        """The teams that have the user as a member, or have such a team below them. UNION ends cycles."""
        name, later = self.writer.alias(), self.writer.params
        self.writer.params = self.table_params
        parts = list(self._matching(policy, node))
        self.writer.params = later
        # The step within the same model has to come last, and needs something to start from.
        for hops, below in sorted(policy.subteams, key=lambda step: step[1] is policy):
            if (inner := name if below is policy and parts else self.team_tables.get(below)) is not None:
                chain = Chain(self.writer, policy.model, hops)
                key, end = chain.first.column(policy.key), chain.last.column(below.key)
                parts.append(f"SELECT {key} FROM {inner}, {chain.rows([f'{end} = {inner}.k'])}")
                internals.allow_deep_recursion(self.writer.connection)
        if parts:
            self.team_tables[policy] = name
            self.tables.append(f"{name}(k) AS ({' UNION '.join(parts)})")
            self._select("k", name, lambda text: self.found.teams[policy].add(from_text(policy.key, text)))

    def _add_role(self, policy: BoundPolicy, slug: str, node: Node) -> None:
        """Up to `INLINE_LIMIT` + 1 of the rows. With more, plans ask the rule itself."""

        def read(text: str) -> None:
            self.found.roles.setdefault((policy, slug), (node, set()))[1].add(from_text(policy.key, text))

        for select in self._matching(policy, node):
            self._select("k", f"({select} LIMIT {settings.INLINE_LIMIT + 1:d}) s", read)

    def _add_next_changes(self, node: Node, beside: tuple[Node, ...] = ()) -> None:
        """Find out when the clock will next pass a value that `node` compares it with."""
        if isinstance(node, Match):
            for value in node.value if isinstance(node.value, list | tuple) else [node.value]:
                if isinstance(value, Now):
                    self._add_next_change(node, value, beside)
        elif node.volatile:
            steady = tuple(part for part in node.children if not part.volatile) if isinstance(node, And) else ()
            for part in node.children:
                self._add_next_changes(part, () if isinstance(node, nodes.Related) else beside + steady)

    def _add_next_change(self, node: Match, value: Now, beside: tuple[Node, ...]) -> None:
        column = node.path.column
        if value.kind is models.DateField:
            self.found.note_change(_next_midnight(self.moment + value.offset) - value.offset)
        elif value.kind is models.TimeField or len(node.path.suffix) > 1 or node.path.hops:
            self.found.note_change(self.moment + _SHORTEST)
        else:
            table = Table(self.writer, node.model)
            condition, name = self.writer.write(nodes.all_of(*beside), table.column), table.column(column)
            bound = self.writer.placeholders([column.get_db_prep_value(value.value(), self.writer.connection)])
            rows = f"{table.sql} WHERE {condition} AND {name} >= {bound}"
            self._select(f"MIN({name})", rows, lambda text: self._note_time(base_field(column), text, value.offset))

    def _note_time(self, column: Any, text: str, offset: timedelta) -> None:
        # PostgreSQL's "infinity", and the years that a zone or the offset would push out of range, never come.
        if text[:4].isdigit() and text[:4] < "8000":
            moment = column.to_python(text)
            if timezone.is_naive(moment) == django_settings.USE_TZ:
                moment = moment.replace(tzinfo=self.writer.connection.timezone)
            self.found.note_change(moment - offset)

    def run(self) -> None:
        if not self.selects:
            return
        self.writer.params = self.table_params + self.writer.params
        tables = f"WITH RECURSIVE {', '.join(self.tables)} " if self.tables else ""
        with self.writer.connection.cursor() as cursor:
            cursor.execute(*self.writer.fitted(tables + " UNION ALL ".join(self.selects)))
            rows = cursor.fetchall()
        for number, text in rows:
            if text is not None:
                self.readers[number](text)


def _next_midnight(moment: datetime) -> datetime:
    zone = None if timezone.is_naive(moment) else timezone.get_default_timezone()
    return datetime.combine((moment.astimezone(zone) if zone else moment).date() + timedelta(days=1), time(), zone)

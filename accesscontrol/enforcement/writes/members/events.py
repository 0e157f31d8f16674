"""Hands what one statement changes about members to the audit trail."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router, transaction
from django.db.models import Model

from accesscontrol import bypass
from accesscontrol.enforcement.writes.members.changes import root_of
from accesscontrol.enforcement.writes.members.watched import table_of
from accesscontrol.engine.member_writes import Writer
from accesscontrol.engine.members.pairs import Pair
from accesscontrol.models import change_tracking
from accesscontrol.models.records import primary_database
from accesscontrol.policy.members import MemberRule, known_reads_of
from accesscontrol.trail import members, recording
from accesscontrol.trail.members import Member


def _lists_members(table: type[Model], source: MemberRule) -> bool:
    """Whether the table says who holds the rule's role, as a table of seats does and a document's owner does not.

    Unless the rule is a team's or a tenant's, only the row's own table of members counts, or one new seat would write
    an event for each document.
    """
    depth = 1 if source.policy.team is None else None
    hops = (hop for read in known_reads_of(source) if not read.from_user for hop in read.hops[:depth])
    return table not in (get_user_model(), Group) and any(hop.many and table_of(hop.model) is table for hop in hops)


class MemberEvents:
    """The events of one statement: who joins or leaves a team directly, and who gains or loses a role as a member."""

    def __init__(self, table: type[Model], writers: Sequence[Writer]) -> None:
        self._table = table
        self._writer = next((each for each in writers if each.report is None), None)
        self._gains: set[Member] = set()
        self._losses: set[Member] = set()
        self._described: list[recording.Change] = []

    def note(self, source: MemberRule, begun: Iterable[Pair], ended: Iterable[Pair]) -> None:
        """Take the pairs of one rule that the statement begins and ends."""
        if self._writer is not None and (source.role is None or _lists_members(self._table, source)):
            self._gains |= {Member(source.policy, key, user, source.role) for key, user in begun}
            self._losses |= {Member(source.policy, key, user, source.role) for key, user in ended}

    def describe_losses(self) -> None:
        """Call it before the statement is run for good, since that may delete or move the rows."""
        self._described = self._describe(self._losses, joined=False)

    def write(self, new_keys: Mapping[Any, Any]) -> None:
        """Call it after that. `new_keys` maps the keys that inserted rows had in the trial to those they have now."""

        def key_of(model: type[Model], key: Any) -> Any:
            return new_keys.get(key, key) if root_of(model) is self._table else key

        gains = {
            each._replace(key=key_of(each.policy.model, each.key), user=key_of(get_user_model(), each.user))
            for each in self._gains
        }
        if not (found := self._described + self._describe(gains, joined=True)):
            return
        write = partial(_write, found, self._author())
        if (using := router.db_for_write(self._table)) == primary_database():
            write()
        else:
            # No transaction spans two databases, so the events wait until the statement can no longer be undone.
            transaction.on_commit(write, using)

    @bypass.unenforced
    def _author(self) -> Any:
        """A guard may be at work where there is no current principal."""
        named = change_tracking.author.get()
        return self._writer.engine().principal.user if named is None and self._writer else named

    def _describe(self, found: set[Member], joined: bool) -> list[recording.Change]:
        if not found:
            return []
        with change_tracking.made_by(self._author()):
            return members.describe(sorted(found, key=lambda each: (each.policy.label, repr(each[1:]))), joined)


@bypass.unenforced
def _write(found: list[recording.Change], author: Any) -> None:
    by_kind: dict[str, list[recording.Change]] = {members.MEMBERSHIP: [], members.ROLE_BY_RULE: []}
    for change in found:
        has_role = any("role" in state.content for state in change if state)
        by_kind[members.ROLE_BY_RULE if has_role else members.MEMBERSHIP].append(change)
    with change_tracking.made_by(author), transaction.atomic(using=primary_database(), savepoint=False):
        for kind, own in by_kind.items():
            recording.write(kind, own, primary_database())

"""Nothing that is stored or done in one realm changes what another may see, do or give, or is shown there.

Realm 1 acts and realm 2 is watched. They share users 1 and 2, both groups and every role. User 3 is in realm 1 alone,
and user 4 in realm 2 alone.
"""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from accesscontrol import AccessDenied, assign, grant
from accesscontrol.models import Assignment, AuditEvent, Grant, Membership, Role
from tests.properties import world
from tests.properties.budget import examples, tally
from tests.properties.stage import staged, undone
from tests.properties.strategies import ACTIONS, COLUMNS, GROUPS, KINDS, LINKS, ROLES, USERS, WithTeams

pytestmark = [pytest.mark.django_db, pytest.mark.no_cover]

MEMBERS = {1: (1, 2, 3), 2: (1, 2, 4)}
PARENTS = {"shelf": "site", "box": "box", "card": "shelf"}


class Tenants(WithTeams):
    """Every row is in one of the realms, and points only to rows of the same one."""

    def policy(self, kind):
        own = "realm" if "realm" in COLUMNS[kind] else None
        return replace(super().policy(kind), parent=PARENTS.get(kind), realm=own, realm_optional=False)

    def leaf(self, kind, action, negated):
        """A rule that reads a row other than a parent could read another realm's, which is a documented limit."""
        leaf = super().leaf(kind, action, negated)
        across = kind == "card" and leaf[0] in ("granted", "may") and leaf[2] in ("box", "site_key")
        return world.GRANTED if across else leaf

    def populate(self):
        super().populate()
        for key in USERS:
            realms = [realm for realm, members in MEMBERS.items() if key in members]
            self.world.rows["user", key] |= {"is_active": True, "is_superuser": False, "realms": realms}
        for kind in KINDS:
            for key in self.keys(kind):
                for link in COLUMNS[kind]:
                    alike = [each for each in self.keys(LINKS[link]) if each % 2 == key % 2]
                    self.world.rows[kind, key][link] = self.pick(alike + [None] * (kind == link))

    def inside(self, realm, kinds=KINDS):
        kind = self.pick(kinds)
        return kind, self.pick([key for key in self.keys(kind) if key % 2 == realm % 2])

    def record(self, realm):
        """A grant or an assignment on a row of the realm."""
        holder = ("everyone",) if self.one_in(10) else self.holder()
        if self.one_in(2):
            scope = self.inside(realm, ("realm", *KINDS))
            return ("assign", world.Assignment(holder, self.pick(ROLES), scope, self.hours()))
        (kind, key), action = self.inside(realm), self.pick(ACTIONS)
        holder = ("role", self.pick(ROLES)) if self.one_in(2) else self.holder()
        where = self.condition(kind) if self.one_in(4) else None
        return ("grant", world.Grant(holder, action, kind, key, where, None, self.hours()), [action])

    def setup(self):
        """What the site has given the roles, and what the watched realm has stored."""
        for _ in range(16):
            actions = sorted({self.pick(ACTIONS), "view"})
            yield ("grant", world.Grant(("role", self.pick(ROLES)), "view", self.pick(KINDS)), actions)
        yield from self.some(self.restrict, 1, 3)
        for user in (1, 1, 1, 4, 4):
            yield ("assign", world.Assignment(("user", user), self.pick(ROLES), ("realm", 2)))
        yield from self.some(lambda: self.record(2), 8, 8)

    def in_a_group(self, users):
        return (self.pick(("join", "leave")), self.pick(users), "groups", self.pick(GROUPS))

    def deeds(self):
        """What the other realm's manager attempts.

        Two users keep their groups, which are no realm's: those of user 2 show in explanations, and those of user 3
        decide what letting them in would give.
        """
        records = self.some(lambda: self.record(1), 24, 24)
        accounts = [*self.some(lambda: self.in_a_group((1, 1, 4)), 6, 6), ("deactivate", self.pick((1, 2, 4)))]
        return [*records, *accounts, *self.some(lambda: self.record(2), 2, 2), ("leave", 2, "realms", 1)]

    def gifts(self):
        """What the watched realm's lead attempts."""
        held = [each.role for each in self.world.assignments if each.holder == ("user", 1)]
        scopes = (self.inside(2, ("realm", "site", "box")) for _ in range(6))
        roles = [("assign", world.Assignment(self.holder(), self.pick(held), scope)) for scope in scopes]
        return [*roles, *self.some(lambda: self.record(2), 8, 8), self.in_a_group((4,)), ("join", 3, "realms", 2)]


@st.composite
def two_tenants(draw):
    maker = Tenants(draw)
    return maker.scenario(list), maker.deeds(), maker.gifts(), [maker.inside(2) for _ in range(4)]


def attempt(stage, change, by):
    try:
        stage.make(change, by)
    except AccessDenied:
        return False
    return True


def watched(stage, gifts, rows):
    """All that realm 2 can tell: its decisions, what its lead may give, and what its auditor is shown."""
    seen = {}
    for user in MEMBERS[2]:
        for question in stage.questions():
            seen[user, question] = {key for key in stage.listed((user, None), *question) if key % 2 == 0}
    for gift in gifts:
        with undone(), stage.unchanged():
            seen[repr(gift)] = attempt(stage, gift, stage.access(1))
        tally[f"gifts that were {'allowed' if seen[repr(gift)] else 'refused'}"] += 1
    auditor = stage.access(4)
    for model in (Grant, Assignment, Membership, AuditEvent):
        seen[model] = set(auditor.filter("view", model).values_list("pk", flat=True))
    for row in rows:
        seen[row] = set(stage.access(2).explain("view", stage.row(*row), to=auditor).lines())
    return seen


@pytest.mark.slow
def test_one_realm_has_no_say_in_another():
    @examples(3)
    @given(two_tenants())
    def run(drawn):
        scenario, deeds, gifts, rows = drawn
        with staged(scenario, accounts=True) as stage:
            assign(stage.users[3], "permission-manager", on=stage.realms[1])
            assign(stage.users[4], "permission-viewer", on=stage.realms[2])
            lead = Role.objects.create(slug="lead")
            for model in (Grant, Assignment, Membership):
                grant(lead, "add", on=model)
            assign(stage.users[1], lead, on=stage.realms[2])
            before = watched(stage, gifts, rows)
            done = [deed for deed in deeds if attempt(stage, deed, stage.access(3))]
            tally.update({"deeds that were allowed": len(done), "deeds that were refused": len(deeds) - len(done)})
            after = watched(stage, gifts, rows)
            for what, was in before.items():
                assert after[what] == was, (what, done)

    run()
    assert all(
        tally[f"{what} that were {verdict}"] for what in ("gifts", "deeds") for verdict in ("allowed", "refused")
    )

"""Generates users who hold a good deal, and what they attempt to give."""

from dataclasses import replace
from itertools import count, product

from hypothesis import strategies as st

from tests.properties.own_tables import OwnTables
from tests.properties.reference import Judge
from tests.properties.strategies import ACTIONS, COLUMNS, GROUPS, KINDS, USERS, WithTeams
from tests.properties.world import GRANTED, Grant


class Delegating(WithTeams):
    """Policies of every shape, two givers who hold a good deal, and what they attempt."""

    GIVERS = (1, 2)

    def policy(self, kind):
        policy = super().policy(kind)
        if "realm" in COLUMNS[kind] and self.one_in(2):
            policy.realm = "realm"
        return policy

    def leaf(self, kind, action, negated):
        targets = self.may_targets(kind, action, negated)
        if targets and negated and self.one_in(2):
            return ("may", *self.pick(targets))
        return super().leaf(kind, action, negated)

    def populate(self):
        super().populate()
        for giver in self.GIVERS:
            self.world.rows["user", giver]["realms"] = self.pick(([1], [2], [1, 2]))

    def setup(self):
        for make, most in [(self.grant, 24), (self.assign, 10), (self.include, 2), (self.restrict, 3)]:
            yield from self.some(make, most // 2, most)
        for _ in range(10):
            _, grant, actions = self.grant()
            yield ("grant", replace(grant, holder=("user", self.pick(self.GIVERS)), key=None, where=None), actions)
        for _ in range(4):
            yield ("assign", replace(self.assign()[1], holder=("user", self.pick(self.GIVERS)), hours=None))

    def attempt(self, giver):
        """Many are of something that the giver holds, and some of those reach further."""
        match self.pick(("held", "held", "role", "like", "group", "any", "undo")):
            case "held":
                row = self.row()
                action = self.pick([each for each in ACTIONS if Judge(self.world, giver).can(each, row)] or ACTIONS)
                key = self.pick((row[1], row[1], None))
                return ("grant", Grant(self.holder(), action, row[0], key, hours=self.pick((1, None))), [action])
            case "role":
                own = [each for each in self.world.assignments if each.holder == ("user", giver)]
                like, other = self.pick(own or self.world.assignments), self.assign()[1]
                return ("assign", replace(other, role=like.role, scope=self.pick((like.scope, other.scope))))
            case "like":
                like = self.pick(self.world.grants)
                key = self.pick([like.key, *self.keys(like.kind)])
                return ("grant", replace(like, holder=self.holder(), key=key, hours=self.hours()), [like.action])
            case "group":
                return (self.pick(("join", "join", "leave")), self.pick(USERS), "groups", self.pick(GROUPS))
            case "undo" if (change := self.undo())[0] not in ("include", "exclude"):
                return change
        return self.pick((self.grant, self.assign, self.restrict))()


class DelegatingWithOwnTables(OwnTables, Delegating):
    """The receivers are teams too, and the givers write to the table that `members` and `role_rules` read."""

    def policy(self, kind):
        """Mostly open to grants, or there would be little to give."""
        policy = super().policy(kind)
        policy.rules = {action: rule if self.one_in(4) else GRANTED for action, rule in policy.rules.items()}
        return replace(policy, public={}, require={}, django_permissions=None)

    def setup(self):
        """One giver holds nearly everything, so that much of what they attempt is accepted."""
        yield from super().setup()
        for kind in KINDS:
            yield ("grant", Grant(("user", self.GIVERS[0]), "view", kind), ACTIONS[: self.pick((2, 4, 4))])

    def populate(self):
        super().populate()
        self.new_keys = count(1_000)
        for giver, site in product(self.GIVERS, (1, 2)):
            values = self.spot(("site", site), giver) | {"rank": 1, "ends": 9}
            self.world.rows["spot", values["id"]] = values
            self.world.rows["user", giver] |= {"realms": [1, 2], "is_staff": True}

    def link_boxes(self):
        """They stay within their realms."""

    def attempt(self, giver):
        if self.one_in(2):
            return self.seat()
        return self.to_a_team(giver) if self.one_in(2) else super().attempt(giver)

    def seat(self):
        """Attempts are drawn before any is made, so a new spot needs a key that no other attempt has."""
        change = super().seat()
        return (*change[:2], change[2] | {"id": next(self.new_keys)}) if change[0] == "insert" else change

    def to_a_team(self, giver):
        """If it can be found, something that the giver holds and a member lacks."""
        own, members = Judge(self.world, giver), [Judge(self.world, user) for user in USERS]
        for _ in range(40):
            row, action, member = self.row(), self.pick(ACTIONS), self.pick(members)
            if member.teams and member.inside(row) and own.can(action, row) and not member.can(action, row):
                return ("grant", Grant(self.pick(member.teams), action, *row), [action])
        return self.assign()


@st.composite
def delegations(draw, maker):
    """A scenario, and the calls that are attempted in it, each with its giver."""
    maker = maker(draw)
    return maker.scenario(list), [(giver, maker.attempt(giver)) for giver in maker.GIVERS * 30]

"""Generates policies, rows, holdings and changes that refer to each other, so that both answers are common.

Every kind numbers its keys from 1, so that a key taken for another model's is likely to name a row.
The first of any choices is the simplest, since that is where Hypothesis shrinks to.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache
from random import Random

from hypothesis import strategies as st

from tests.properties.budget import ROWS
from tests.properties.changes import apply
from tests.properties.world import ALWAYS, GRANTED, NEVER, Assignment, Grant, Me, Policy, Restriction, World

KINDS = ("site", "shelf", "box", "card")
#: `may` refers only to an earlier action or an earlier kind, since a circle is a configuration error.
ACTIONS = ("view", "change", "publish", "list")
ROLES = ("r1", "r2", "r3", "r4")
USERS, GROUPS, REALMS, LABELS = (1, 2, 3, 4), (1, 2), (1, 2), (1, 2, 3)
RANKS, COLOURS = (1, 2, 3, None), ("red", "rose", "blue", None)
LINKS = {name: name for name in ("site", "shelf", "box", "realm", "profile")}
LINKS |= {"site_key": "site", "owner": "user", "labels": "label", "home": "site", "user": "user", "groups": "group"}
COLUMNS = {"site": ["realm"], "shelf": ["site"], "box": ["box", "realm"], "card": ["shelf", "box", "site_key"]}
RELATED = {"site": [], "shelf": ["site"], "box": ["box"], "card": ["shelf", "box", "shelf__site"]}

_below = cache(lambda count: st.integers(0, count - 1))


@dataclass
class Scenario:
    inline_limit: int
    #: Policies, rows and users. Nobody holds anything until the `setup` changes are made.
    world: World
    setup: list
    changes: list


class Maker:
    """Draws the parts of one scenario. `self.world` follows the changes, so that each fits those before it."""

    def __init__(self, draw):
        self.draw = draw
        self.world = World({}, LINKS, {})

    def pick(self, choices):
        return choices[self.draw(_below(len(choices)))]

    def one_in(self, count):
        return self.draw(_below(count)) == count - 1

    def some(self, make, least, most):
        return [make() for _ in range(self.pick(range(least, most + 1)))]

    def keys(self, kind):
        return [key for each, key in self.world.rows if each == kind]

    def scenario(self, changes):
        self.world.policies = {kind: self.policy(kind) for kind in KINDS}
        self.populate()
        start = deepcopy(self.world)
        return Scenario(self.pick((200, 0, 2)), start, self.made(self.setup()), self.made(changes()))

    def made(self, changes):
        found = []
        for change in changes:
            apply(self.world, change)
            found.append(change)
        return found

    # Policies

    def policy(self, kind):
        policy = Policy(protected_fields=("secret",) if kind in ("box", "card") else ())
        policy.parent = self.pick([None, *[link for link in RELATED[kind] if "__" not in link] * 4])
        if "realm" in COLUMNS[kind] and self.one_in(2):
            policy.realm, policy.realm_optional = "realm", self.one_in(2)
        for action in (*ACTIONS, "*"):
            if self.one_in(2 if action in ACTIONS[:3] else 4):
                policy.rules[action] = self.opening(kind, action)
            if action != "*" and self.one_in(3 if action == "view" else 6):
                policy.public[action] = self.opening(kind, action)
            if self.one_in(8):
                policy.require[action] = self.requirement(kind, action)
        for name in policy.protected_fields:
            policy.field_rules[name] = {each: self.rule(kind, each, 1) for each in ACTIONS[:2] if self.one_in(3)}
        return policy

    def opening(self, kind, action):
        rule = self.rule(kind, action)
        return ("or", GRANTED, rule) if self.one_in(2) else rule

    def requirement(self, kind, action):
        return self.rule(kind, action, 1)

    def rule(self, kind, action, depth=2, negated=False):
        word = self.pick(("leaf", "leaf", "or", "and", "not")) if depth else "leaf"
        if word == "leaf":
            return self.leaf(kind, action, negated)
        if word == "not":
            return ("not", self.rule(kind, action, depth - 1, not negated))
        return (word, *(self.rule(kind, action, depth - 1, negated) for _ in range(2)))

    def leaf(self, kind, action, negated):
        match self.pick(
            ("granted", "where", "where", "related", "related", "may", "may", "role", "predicate", "fixed")
        ):
            case "granted":
                return ("granted", self.pick((None, *ACTIONS)), None, True)
            case "related" if RELATED[kind]:
                paths = RELATED[kind] + ["site_key"] * (kind == "card")
                return ("granted", self.pick((None, *ACTIONS)), self.pick(paths), not self.one_in(3))
            case "may" if targets := self.may_targets(kind, action, negated):
                return ("may", *self.pick(targets))
            case "role":
                return ("has_role", self.pick(ROLES))
            case "predicate":
                return ("predicate", self.pick((0, 1)))
            case "fixed":
                return self.pick((ALWAYS, NEVER))
        return ("where", self.condition(kind))

    def may_targets(self, kind, action, negated):
        own = [(other, None) for other in ACTIONS[: ACTIONS.index(action)]] if action in ACTIONS else []
        return own + [(other, path) for path in RELATED[kind] if path != kind for other in ACTIONS]

    def condition(self, kind, personal=True):
        """In one canonical order, so that conditions which the library takes as the same are equal here too."""

        def alternative():
            prefix = self.pick(["", "", "", "labels__", *(f"{path}__" for path in RELATED[kind])])
            lookups = [self.lookup(prefix, personal)]
            if self.one_in(3):
                lookups.append(self.lookup(self.pick((prefix, prefix, "")), personal))
            return tuple(sorted({each[:2]: each for each in lookups}.values(), key=repr))

        return tuple(sorted(set(self.some(alternative, 1, 2)), key=repr))

    def lookup(self, prefix, personal):
        choices = [
            ("rank", "gt", 1),
            ("rank", "lte", 2),
            ("rank", "exact", 2),
            ("rank", "in", (1, 3)),
            ("rank", "isnull", True),
            ("colour", "isnull", False),
            ("colour", "startswith", "r"),
            ("colour", "exact", "red"),
            ("colour", "in", ("blue", "rose")),
        ]
        mine = [("rank", "lte", Me("profile__level")), ("colour", "exact", Me("profile__department"))]
        if prefix != "labels__":
            choices += [("owner", "isnull", True), ("labels", "in", (1, 2)), ("labels", "isnull", True)]
            mine += [("owner", "exact", Me())] * 3
        path, test, value = self.pick(choices + mine * personal)
        return prefix + path, test, value

    # Rows

    def populate(self):
        rows = self.world.rows
        rows.update({("realm", key): {"id": key} for key in REALMS})
        for key in USERS:
            standing = (
                self.pick(("superuser", "plain", "superuser", "inactive", "plain", "both"))
                if key == USERS[-1]
                else "plain"
            )
            rows["user", key] = {
                "id": key,
                "is_active": standing in ("plain", "superuser"),
                "is_superuser": standing in ("superuser", "both"),
                "groups": self.pick(([], [1], [2], [1, 2])),
                "realms": self.pick(([1, 2], [1, 2], [1], [2], [])),
                "profile": None if self.one_in(4) else key,
            }
            if rows["user", key]["profile"]:
                rows["profile", key] = {"level": self.pick(RANKS[:3]), "department": self.pick(COLOURS)}
        for key in LABELS:
            rows["label", key] = {"id": key, "rank": self.pick(RANKS), "colour": self.pick(COLOURS)}
        for kind, count in zip(KINDS, (3, 5, 7, 12), strict=True):
            rows.update({(kind, key): {"id": key} for key in range(1, count * ROWS + 1)})
            for key in self.keys(kind):
                rows[kind, key] |= {link: self.target(link) for link in ("owner", *COLUMNS[kind])}
                rows[kind, key] |= {"rank": self.pick(RANKS), "colour": self.pick(COLOURS)}
                rows[kind, key]["labels"] = self.pick(([], [1], [3], [1, 2], [2, 3], [1, 2, 3]))

    def target(self, link):
        keys = self.keys(LINKS[link])
        return None if not keys or (link != "site" and self.one_in(5)) else self.pick(keys)

    def row(self, kinds=KINDS):
        kind = self.pick([kind for kind in kinds if self.keys(kind)])
        return kind, self.pick(self.keys(kind))

    # Holdings and changes

    def holder(self):
        return self.pick([("user", key) for key in USERS] + [("group", key) for key in GROUPS] + [("signed in",)])

    def hours(self):
        return self.pick((None, None, None, None, 3, 1, -1))

    def grant(self):
        kind, key = self.row()
        policy = self.world.policies[kind]
        actions, holder = ACTIONS, ("role", self.pick(ROLES)) if self.one_in(2) else self.holder()
        if policy.public and self.one_in(6):
            actions, holder = list(policy.public), ("everyone",)
        actions = sorted(set(self.some(lambda: self.pick(actions), 1, 3)))
        field = self.pick(("secret", "*")) if policy.protected_fields and self.one_in(4) else None
        where = self.condition(kind) if self.one_in(4) else None
        wide = self.one_in(3) or (holder[0] == "role" and self.one_in(2))
        return ("grant", Grant(holder, actions[0], kind, None if wide else key, where, field, self.hours()), actions)

    def assign(self):
        holder = ("everyone",) if self.one_in(10) else self.holder()
        scope = None if self.one_in(6) else self.row(("box", *KINDS, "realm"))
        return ("assign", Assignment(holder, self.pick(ROLES), scope, self.hours()))

    def restrict(self):
        kind = self.pick(KINDS)
        return ("restrict", Restriction(self.pick(ROLES), self.pick(ACTIONS), kind, self.condition(kind)))

    def include(self):
        return ("include", *self.pick([(outer, inner) for outer in ROLES for inner in ROLES if outer < inner]))

    def permit(self):
        holder = (self.pick(("user", "group")), self.pick(GROUPS))
        return ("permit", holder, self.pick(("view", "change")), self.pick(KINDS))

    def setup(self):
        wanted = [(self.grant, 16, 28), (self.assign, 4, 10), (self.include, 0, 4), (self.restrict, 0, 4)]
        for make, least, most in [*wanted, (self.permit, 0, 2)]:
            yield from self.some(make, least, most)

    def undo(self):
        world = self.world
        choices = [
            [("revoke", each, [each.action]) for each in world.grants],
            [("revoke", replace(each, hours=None), ACTIONS[:2]) for each in world.grants],
            [("unassign", each) for each in world.assignments],
            [("unrestrict", each) for each in world.restrictions],
            [("exclude", *pair) for pair in sorted(world.includes)],
        ]
        return self.pick(self.pick([each for each in choices if each] or [[self.include()]]))

    def membership(self):
        user, relation, key = self.pick(USERS), self.pick(("groups", "realms")), self.pick((1, 2))
        return ("leave" if key in self.world.rows["user", user][relation] else "join", user, relation, key)

    def move(self):
        row = self.row()
        link = self.pick(COLUMNS[row[0]])
        return ("move", row, link, self.target(link))

    def delete(self):
        """`replace` deletes a row and makes another with its key."""
        return (self.pick(("delete", "replace")), self.row()) if self.keys("box")[1:] else self.move()

    def change(self):
        makers = (self.grant, self.assign, self.restrict, self.include, self.permit, self.move, self.delete)
        return self.pick((*makers, self.undo, self.undo, self.undo, self.membership, self.membership))()

    def changes(self):
        for _ in range(self.pick((2, 3, 4))):
            match self.pick(("plain", "plain", "plain", "plain", "roll back", "roll back", "wait")):
                case "plain":
                    yield self.change()
                case "wait":
                    yield ("wait", 2)
                case "roll back":
                    before = deepcopy(self.world)
                    undone = self.made(self.change() for _ in range(3))
                    self.world = before
                    yield ("roll back", undone)


class WithoutNegatedMay(Maker):
    def may_targets(self, kind, action, negated):
        return [] if negated else super().may_targets(kind, action, negated)


class WithTeams(Maker):
    """Rows belong to groups, and conditions read who is in those.

    It draws one seed. Hypothesis would favour the simplest of so many choices, under which a cap has little to refuse.
    """

    def __init__(self, draw):
        super().__init__(draw)
        self.random = Random(draw(st.integers(0, 2**32)))

    def pick(self, choices):
        return self.random.choice(choices)

    def one_in(self, count):
        return self.random.randrange(count) == 0

    def lookup(self, prefix, personal):
        if personal and not prefix and self.one_in(4):
            return "team", self.pick(("user", "in")), Me("groups")
        return super().lookup(prefix, personal)

    def populate(self):
        super().populate()
        for (kind, _), values in self.world.rows.items():
            if kind in KINDS:
                values["team"] = self.pick((*GROUPS, None))
        # The cap takes a row to be in the realm of its parent.
        boxes = [self.world.rows["box", key] for key in self.keys("box")]
        for box in boxes:
            box["box"] = self.pick([None, *(each["id"] for each in boxes if each["realm"] == box["realm"])])


@st.composite
def histories(draw, maker):
    maker = maker(draw)
    return maker.scenario(maker.changes)


@st.composite
def restrictions(draw):
    maker = WithoutNegatedMay(draw)

    def on_held_roles():
        roles = [each.role for each in maker.world.assignments]
        return [("restrict", replace(maker.restrict()[1], role=maker.pick(roles))) for _ in range(16)]

    return maker.scenario(on_held_roles)

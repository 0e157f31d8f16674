"""Generates teams, tenants and roles from a project's own tables, and the rules and options that go with them.

Sites, shelves and boxes may be teams, and sites and shelves tenants. A spot is a user's membership of a site or a box.
"""

from itertools import islice

from tests.properties.strategies import KINDS, RANKS, ROLES, USERS, WithTeams
from tests.properties.world import GRANTED, Assignment, Given, Grant, Me, Now

TO_MANY = {"site": ["shelves"], "shelf": ["cards"], "box": ["boxes", "cards"], "card": ["box"]}
ENDS = (None, -1, 1, 2, 3, 9)
MODES = ("grant", "require", "ignore")
MINE = ("spots__user", "exact", Me())


def where(*lookups):
    return ("where", (lookups,))


class OwnTables(WithTeams):
    def __init__(self, draw):
        super().__init__(draw)
        self.tenants = self.pick(((), ("site",), ("site",), ("site",), ("site", "shelf")))
        self.teams = {"box", *self.tenants, *(kind for kind in ("site", "shelf") if self.one_in(2))}
        #: Only a policy's rules may read `given`.
        self.in_rule = False
        if self.one_in(4):
            self.world.settings = {"superuser_bypass": self.one_in(2), "django_permissions": self.pick(MODES[::2])}
        self.world.given = self.given()[1]

    # Policies

    def policy(self, kind):
        policy = super().policy(kind)
        if kind == "shelf" and self.tenants:
            policy.parent = "site"
        if kind == "box" and not self.one_in(4):
            policy.parent = self.pick((("box", "home"), ("home", "box")))
            policy.realm = self.pick((None, None, None, policy.realm, "home" if self.tenants else None))
        if kind == "card" and self.one_in(2):
            policy.parent = ("shelf", "box")
        if kind in self.teams:
            policy.tenant = kind in self.tenants
            policy.members = self.members(kind, policy.tenant)
            below = {"site": "shelves" if "shelf" in self.teams else None, "shelf": None, "box": "boxes"}[kind]
            policy.subteams = None if self.one_in(4) else below
        policy.role_rules = dict(self.some(lambda: (self.pick(ROLES), self.pairing(kind)), 0, 2))
        policy.superuser_bypass = self.pick((None, None, False, True))
        policy.django_permissions = self.pick((None, None, None, *MODES))
        return policy

    def members(self, kind, many):
        """With `many`, so many that a wall leaves something to decide."""
        if many and (kind == "shelf" or self.one_in(3)):
            return ("or", self.pairing(kind), self.user_is())
        if kind != "shelf" and self.one_in(3):
            return where(MINE, ("spots__ends", "gt", Now()))
        if self.one_in(3):
            return "owner" if kind == "shelf" else "spots__user"
        return self.pairing(kind, depth=not many)

    def pairing(self, kind, depth=1):
        """A rule for `members` or `role_rules`."""
        if depth and self.one_in(3):
            other = self.pick((self.user_is, lambda: ("where", self.condition(kind)), lambda: self.pairing(kind, 0)))()
            word = self.pick(("or", "and"))
            return (word, self.pairing(kind, 0), ("not", other) if word == "and" and self.one_in(2) else other)
        if kind in ("site", "box") and not (depth and self.one_in(3)):
            running = ("spots__ends", "gt", Now(self.pick((0, 1))))
            return where(MINE, *self.pick(([], [("spots__rank", "lte", 2)], [running], [running])))
        owned = where(("owner", "exact", Me()))
        ranked = where(("rank", "exact", Me("profile__level")))
        return self.pick((owned, owned, owned, ranked, ("and", owned, self.every(kind, None, 0))))

    def user_is(self):
        lookups = [("is_staff", "exact", True), ("profile__level", "gt", 1), ("groups", "in", (1,))]
        lookups += [("profile__department", "startswith", "r"), ("is_staff", "exact", False)]
        return ("user_is", tuple((each,) for each in dict.fromkeys(self.some(lambda: self.pick(lookups), 1, 2))))

    def every(self, kind, action, held=1):
        name = self.pick(("labels", *TO_MANY[kind]))
        if name != "labels" and held and self.one_in(2):
            return ("every", name, self.pick((GRANTED, ("has_role", self.pick(ROLES)))))
        return ("every", name, where(("rank", *self.pick((("gt", 1), ("lte", 2), ("lte", Me("profile__level")))))))

    def leaf(self, kind, action, negated):
        match self.pick(("user", "every", "given", *["other"] * 7)):
            case "user":
                return self.user_is()
            case "every":
                return self.every(kind, action)
            case "given":
                return where(self.given_lookup(""))
        self.in_rule = True
        found = super().leaf(kind, action, negated)
        self.in_rule = False
        return found

    def given_lookup(self, prefix):
        name, test = self.pick((("colour", "exact"), ("colour", "startswith"), ("rank", "lte")))
        return prefix + name, test, Given(name)

    def lookup(self, prefix, personal):
        if prefix != "labels__" and self.one_in(5):
            return f"{prefix}ends", self.pick(("gt", "lte")), Now(self.pick((0, 0, 1, -2)))
        return self.given_lookup(prefix) if self.in_rule and self.one_in(8) else super().lookup(prefix, personal)

    # Rows

    def populate(self):
        super().populate()
        rows = self.world.rows
        for (kind, _), values in rows.items():
            if kind == "user":
                values["is_staff"] = self.one_in(2)
            if kind in KINDS:
                values["ends"] = self.pick(ENDS)
            if kind == "box":
                values["home"] = None if self.one_in(2) else self.target("site")
        self.link_boxes()
        sites = [(("site", key), user) for key in self.keys("site") for user in USERS if not self.one_in(5)]
        for team, user in [*sites, *((self.row(["box"]), self.pick(USERS)) for _ in self.keys("box"))]:
            values = self.spot(team, user)
            rows["spot", values["id"]] = values

    def link_boxes(self):
        """Across tenants, and with a cycle."""
        keys = self.keys("box")
        for key in keys:
            self.world.rows["box", key]["box"] = None if self.one_in(3) else self.pick(keys)
        for key, other in zip(keys[:3], keys[1:3] + keys[:1], strict=True) if self.one_in(2) else ():
            self.world.rows["box", key]["box"] = other

    def spot(self, team, user):
        values = {"id": max(self.keys("spot"), default=0) + 1, "site": None, "box": None, team[0]: team[1]}
        return values | {"user": user, "rank": self.pick((1, *RANKS)), "ends": self.pick((9, 9, 1, *ENDS))}

    # Holdings and changes

    def holder(self):
        return self.row([*sorted(self.teams), "box"]) if self.one_in(2) else super().holder()

    def hours(self):
        """Nothing expires in the first wait, so that only the end of a membership can renew the holdings then."""
        return self.pick((None, None, None, None, 3, -1))

    def setup(self):
        yield from super().setup()
        for kind in KINDS:
            if self.world.option(kind, "django_permissions") == "require":
                yield from ((*self.permit()[:3], kind) for _ in range(5))
            else:
                yield from [(*self.permit()[:3], kind)] * self.one_in(3)
        # So that it matters who is in a team, and who holds a role by rule.
        for kind in sorted(self.teams):
            yield ("assign", Assignment(self.row([kind]), self.pick(ROLES), self.row(("site", "box"))))
        for role in ROLES:
            yield ("grant", Grant(("role", role), "view", self.pick(KINDS)), ["view", self.pick(("change", "publish"))])

    def given(self):
        values = {"colour": self.pick(("red", "blue", "", None)), "rank": self.pick(RANKS)}
        return ("given", {} if self.one_in(3) else {name: values[name] for name in values if not self.one_in(5)})

    def seat(self):
        if self.one_in(3) or not self.keys("spot"):
            return ("insert", "spot", self.spot(self.row(("site", "box")), self.pick(USERS)))
        row, name = self.row(["spot"]), self.pick(("user", "rank", "ends", None, None))
        if name is None:
            return ("delete", row)
        return ("move", row, name, self.pick({"user": USERS, "rank": RANKS, "ends": ENDS}[name]))

    def hand_over(self):
        return ("move", self.row(), "owner", self.target("owner"))

    def rehome(self):
        return ("move", self.row(["box"]), "home", self.target("home"))

    def replace_team(self):
        teams = [each.holder for each in (*self.world.grants, *self.world.assignments) if each.holder[0] in KINDS]
        return ("replace", self.pick(teams)) if teams else self.seat()

    def change(self):
        makers = (self.seat, self.seat, self.seat, self.hand_over, self.rehome, self.replace_team, self.given)
        return self.pick(makers)() if self.one_in(2) else super().change()

    def changes(self):
        yield ("wait", 2)
        yield from islice(super().changes(), 2)

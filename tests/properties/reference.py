"""The decision, written as plainly as possible over plain data. It shares no code with the library.

A row is named by a pair (kind, key). A rule is a tuple whose first item says which rule it is.
"""

import operator
from dataclasses import dataclass, field

ALWAYS, NEVER, GRANTED = ("always",), ("never",), ("granted", None, None, True)
TESTS = {
    "exact": operator.eq,
    "gt": operator.gt,
    "lte": operator.le,
    "in": lambda found, wanted: found in wanted,
    "startswith": str.startswith,
    # As in team__user=me, given the user's groups.
    "user": lambda found, wanted: found in wanted,
}


@dataclass(frozen=True)
class Me:
    path: str = "id"


@dataclass
class Policy:
    parent: str | None = None
    realm: str | None = None
    realm_optional: bool = False
    rules: dict = field(default_factory=dict)
    public: dict = field(default_factory=dict)
    require: dict = field(default_factory=dict)
    protected_fields: tuple = ()
    field_rules: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Grant:
    holder: tuple  # ("user", key), ("group", key), ("role", slug), ("signed in",) or ("everyone",)
    action: str
    kind: str
    key: int | None = None
    where: tuple | None = None  # Alternatives, each a tuple of (path, test, value).
    field: str | None = None
    hours: int | None = None  # Until it expires.


@dataclass(frozen=True)
class Assignment:
    holder: tuple
    role: str
    scope: tuple | None = None
    hours: int | None = None


@dataclass(frozen=True)
class Restriction:
    role: str
    action: str
    kind: str
    where: tuple


@dataclass
class World:
    policies: dict  # kind -> Policy
    links: dict  # name of a relation -> the kind it leads to
    rows: dict  # (kind, key) -> column -> value; a to-many relation is a list of keys
    includes: set = field(default_factory=set)  # (role, included role)
    permissions: set = field(default_factory=set)  # Django's own: (holder, action, kind)
    grants: list = field(default_factory=list)
    assignments: list = field(default_factory=list)
    restrictions: list = field(default_factory=list)


@dataclass
class Judge:
    """Decides for one user (None is anonymous), who may be confined to a realm."""

    world: World
    user: int | None
    confined: int | None = None

    def can(self, action, row, field=None):
        me = self.world.rows.get(("user", self.user), {})
        policy = self.world.policies[row[0]]
        if me and not me["is_active"]:
            return False
        if me and me["is_superuser"] and (self.confined is None or self.inside(row, [self.confined])):
            return True
        member = bool(me) and self.inside(row, [realm for realm in me["realms"] if self.confined in (None, realm)])
        if field in policy.protected_fields:
            return self.can(action, row) and self.has_field(action, row, field, member)
        rule = policy.rules.get("view" if action == "list" else action, policy.rules.get("*", GRANTED))
        if action == "list":
            # Whichever way a row is open to view, the `list` entry beside that way narrows it.
            private = self.holds(rule, "view", row) and self.holds(policy.rules.get("list", ALWAYS), "list", row)
            public = self.holds(policy.public.get("view", NEVER), "view", row, public=True)
            public = public and self.holds(policy.public.get("list", ALWAYS), "list", row, public=True)
            limit = self.can("view", row)
        else:
            private = self.holds(rule, action, row)
            public = self.holds(policy.public.get(action, NEVER), action, row, public=True)
            limit = self.holds(policy.require.get("*", ALWAYS), action, row)
        return (
            ((member and private) or public)
            and limit
            and self.holds(policy.require.get(action, ALWAYS), action, row)
            and all(
                self.matches(each.where, row)
                for each in self.world.restrictions
                if (each.kind, each.action) == (row[0], action) and each.role in self.roles(row)
            )
        )

    def has_field(self, action, row, field, member):
        rules = self.world.policies[row[0]].field_rules.get(field, {})
        return any(
            any(grant.field in (field, "*") for grant in self.grants(each, row, public=not member))
            or (member and self.holds(rules.get(each, NEVER), each, row))
            for each in ("view" if action == "list" else action, "change")
        )

    def holds(self, rule, action, row, public=False):
        match rule:
            case ("always",) | ("never",):
                return rule == ALWAYS
            case ("not", inner):
                return not self.holds(inner, action, row, public)
            case ("and" | "or" as word, *parts):
                return (all if word == "and" else any)(self.holds(part, action, row, public) for part in parts)
            case ("where", alternatives):
                return self.matches(alternatives, row)
            case ("has_role", slug):
                return slug in self.roles(row)
            case ("predicate", remainder):
                return (row[1] + (self.user or 0)) % 2 == remainder
            case ("may", other, on):
                target = self.follow(row, on)
                return target[1] is not None and self.can(other, target)
            case ("granted", other, on, transitive):
                target = self.follow(row, on)
                if target[1] is None and transitive:
                    return False
                return any(grant.field is None for grant in self.grants(other or action, target, public))
        raise ValueError(rule)

    def follow(self, row, path):
        for name in path.split("__") if path else []:
            row = (self.world.links[name], self.world.rows.get(row, {}).get(name))
        return row

    def lineage(self, row):
        """The row and everything above it."""
        found = []
        while row[1] is not None and row not in found:
            found.append(row)
            row = self.follow(row, self.world.policies[row[0]].parent)
        return found

    def realm(self, row):
        """The row's realm, whose key may be None, and whether one is optional. (None, True) without a wall."""
        policy = self.world.policies[row[0]]
        if policy.realm:
            return self.follow(row, policy.realm), policy.realm_optional
        above = self.follow(row, policy.parent)
        return (None, True) if above[0] == row[0] else self.realm(above)

    def inside(self, row, realms):
        realm, optional = self.realm(row)
        return optional if realm is None or realm[1] is None else realm[1] in realms

    def holders(self):
        if self.user is None:
            return [("everyone",)]
        groups = self.world.rows["user", self.user]["groups"]
        return [("everyone",), ("signed in",), ("user", self.user), *(("group", key) for key in groups)]

    def roles(self, row, holders=None):
        scopes = [None, self.realm(row)[0], *self.lineage(row)]
        holders = holders or self.holders()
        found = {a.role for a in self.world.assignments if a.holder in holders and a.scope in scopes and current(a)}
        while more := {inner for outer, inner in self.world.includes if outer in found} - found:
            found |= more
        return found

    def grants(self, action, row, public=False):
        holders = [("everyone",)] if public else self.holders()
        holders += [("role", slug) for slug in self.roles(row, holders)]
        return [
            grant
            for grant in [*self.world.grants, *(Grant(*each) for each in self.world.permissions)]
            if (grant.action, grant.kind) == (action, row[0]) and grant.holder in holders and current(grant)
            if grant.key in (None, row[1])
            if grant.where is None or (row[1] is not None and self.matches(grant.where, row))
        ]

    def matches(self, alternatives, row):
        return any(self.all_match([(path.split("__"), *rest) for path, *rest in each], row) for each in alternatives)

    def all_match(self, lookups, row):
        """As in one filter() call, lookups through the same to-many relation must hold for the same related row."""
        for name in {path[0] for path, _, _ in lookups}:
            found = self.world.rows.get(row, {}).get(name)
            here = [(path[1:] or ["id"], test, value) for path, test, value in lookups if path[0] == name]
            if name in self.world.links:
                keys = (found or [None]) if isinstance(found, list) else [found]
                if not any(self.all_match(here, (self.world.links[name], key)) for key in keys):
                    return False
            elif not all(self.compare(found, test, value) for _, test, value in here):
                return False
        return True

    def compare(self, found, test, value):
        if test == "isnull":
            return (found is None) == value
        if isinstance(value, Me):
            *path, column = value.path.split("__")
            value = self.world.rows.get(self.follow(("user", self.user), "__".join(path)), {}).get(column)
        return found is not None and value is not None and TESTS[test](found, value)


def current(record):
    return record.hours is None or record.hours > 0

"""The decision, written as plainly as possible over the data in `world.py`. It shares no code with the library."""

import operator
from dataclasses import dataclass
from functools import cache, cached_property

from tests.properties.world import ALWAYS, GRANTED, NEVER, REVERSE, Given, Grant, Me, Now, World, reached

TESTS = {
    "exact": operator.eq,
    "gt": operator.gt,
    "lte": operator.le,
    "in": lambda found, wanted: found in wanted,
    "startswith": str.startswith,
    # As in team__user=me, given the user's groups.
    "user": lambda found, wanted: found in wanted,
}
#: The generated actions that Django has a permission for.
DJANGOS = ("add", "view", "change", "delete")


@dataclass
class Judge:
    """Decides for one user (None is anonymous), who may be confined to a realm's key or a tenant's row.

    It remembers the user's teams and roles, so make a new one after the world has changed.
    """

    world: World
    user: int | None
    confined: int | tuple | None = None

    def can(self, action, row, field=None):
        me, policy = self.me, self.world.policies[row[0]]
        if me and not me["is_active"]:
            return False
        bypasses = me and me["is_superuser"] and self.world.option(row[0], "superuser_bypass")
        if bypasses and (self.confined is None or self.inside(row, as_member=False)):
            return True
        member = self.signed_in and self.inside(row)
        if field in policy.protected_fields:
            return self.can(action, row) and self.has_field(action, row, field, member)
        member = member and self.has_required_permission("view" if action == "list" else action, row[0])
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
            case ("user_is", alternatives):
                return bool(self.me) and self.matches(alternatives, ("user", self.user))
            case ("every", name, inner):
                return all(self.holds(inner, action, each, public) for each in self.world.related(row, name))
            case ("has_role", slug):
                return slug in self.roles(row)
            case ("predicate", remainder):
                return (row[1] + (self.user or 0)) % 2 == remainder
            case ("may", other, on):
                target = self.world.follow(row, on)
                return target[1] is not None and self.can(other, target)
            case ("granted", other, on, transitive):
                target = self.world.follow(row, on)
                if target[1] is None and transitive:
                    return False
                return any(grant.field is None for grant in self.grants(other or action, target, public))
        raise ValueError(rule)

    def inside(self, row, as_member=True):
        """Whether the wall leaves the row open. Without `as_member`, only confinement counts."""
        world = self.world

        def is_open(each, sought):
            """`sought` is the tenant that the user is confined to, until it is met on the way up."""
            if world.is_tenant(each[0]):
                if as_member and each not in self.tenants:
                    return False
                sought = None if each == sought else sought
            if above := world.tenants_above(each):
                return any(is_open(tenant, sought) for tenant in above)
            if not world.is_tenant(each[0]) or sought is None:
                return each[0] == "realm" or world.needs_no_tenant(each[0])
            # A tenant whose realm is optional, and that has none, is open in every realm.
            return sought[0] == "realm" and bool(world.ways_to_tenants(each[0])) and world.needs_no_tenant(each[0])

        return is_open(row, ("realm", self.confined) if isinstance(self.confined, int) else self.confined)

    @property
    def me(self):
        return self.world.rows.get(("user", self.user), {})

    @property
    def signed_in(self):
        return self.user is not None

    def is_member(self, row):
        members = self.world.policies[row[0]].members
        rule = ("where", (((members, "exact", Me()),),)) if isinstance(members, str) else members
        return self.signed_in and self.holds(rule, None, row)

    @cached_property
    def teams(self):
        """Those that the user is in, and those that have such a team among their subteams, to any depth."""
        world = self.world
        teams = [row for row in world.rows if row[0] in world.policies and world.policies[row[0]].members]
        below = {team: world.related(team, name) for team in teams if (name := world.policies[team[0]].subteams)}
        return reached(filter(self.is_member, teams), lambda team: [each for each in below if team in below[each]])

    @cached_property
    def tenants(self):
        return [*(("realm", key) for key in self.me.get("realms", ())), *self.teams]

    def holders(self):
        if not self.signed_in:
            return [("everyone",)]
        groups = [("group", key) for key in self.me["groups"]]
        return [("everyone",), ("signed in",), ("user", self.user), *groups, *self.teams]

    @cached_property
    def by_rule(self):
        """(role, row) for each role that a rule gives the user."""
        rows = [row for row in self.world.rows if row[0] in self.world.policies] if self.me else []
        rules = ((slug, rule, row) for row in rows for slug, rule in self.world.policies[row[0]].role_rules.items())
        return [(slug, row) for slug, rule, row in rules if self.holds(rule, None, row)]

    @cached_property
    def roles(self):
        return cache(self._roles)

    def _roles(self, row, public=False):
        holders, scopes = [("everyone",)] if public else self.holders(), [None, *self.world.scopes(row)]
        held = [(each.role, each.scope) for each in self.world.assignments if each.holder in holders and current(each)]
        found = {role for role, scope in held + ([] if public else self.by_rule) if scope in scopes}
        return reached(found, lambda role: [inner for outer, inner in self.world.includes if outer == role])

    def has_required_permission(self, action, kind):
        if self.world.option(kind, "django_permissions") != "require" or action not in DJANGOS:
            return True
        return any((holder, action, kind) in self.world.permissions for holder in self.holders())

    def grants(self, action, row, public=False):
        holders = [("everyone",)] if public else self.holders()
        holders += [("role", slug) for slug in self.roles(row, public)]
        permissions = self.world.permissions if self.world.option(row[0], "django_permissions") == "grant" else ()
        return [
            grant
            for grant in [*self.world.grants, *(Grant(*each) for each in permissions)]
            if (grant.action, grant.kind) == (action, row[0]) and grant.holder in holders and current(grant)
            if grant.key in (None, row[1])
            if grant.where is None or (row[1] is not None and self.matches(grant.where, row))
        ]

    def matches(self, alternatives, row):
        return any(self.all_match([(path.split("__"), *rest) for path, *rest in each], row) for each in alternatives)

    def all_match(self, lookups, row):
        """As in one filter() call, lookups through the same to-many relation must hold for the same related row."""
        for name in {path[0] for path, _, _ in lookups}:
            found = row[1] if name == "id" else self.world.rows.get(row, {}).get(name)
            here = [(path[1:] or ["id"], test, value) for path, test, value in lookups if path[0] == name]
            if name in self.world.links or name in REVERSE:
                if not any(self.all_match(here, each) for each in self.world.related(row, name) or [(None, None)]):
                    return False
            elif not all(self.compare(found, test, value) for _, test, value in here):
                return False
        return True

    def compare(self, found, test, value):
        if test == "isnull":
            return (found is None) == value
        if isinstance(value, Me):
            *path, column = value.path.split("__")
            value = self.world.rows.get(self.world.follow(("user", self.user), "__".join(path)), {}).get(column)
        elif isinstance(value, Given):
            value = self.world.given.get(value.name)
            value = None if value == "" else value
        elif isinstance(value, Now):
            value = self.world.clock + value.hours
        return found is not None and value is not None and TESTS[test](found, value)


@dataclass
class AnyMember(Judge):
    """Someone of whom nothing is known but that they are in `team`, which may be a group, and in the row's tenants."""

    team: tuple = None
    row: tuple = None
    negated: bool = False
    signed_in = True

    def is_member(self, row):
        return row == self.team

    @cached_property
    def tenants(self):
        return [each for each in self.world.scopes(self.row) if self.world.is_tenant(each[0])]

    def holders(self):
        return [("everyone",), ("signed in",), self.team, *self.teams]

    def has_required_permission(self, action, kind):
        return True

    def holds(self, rule, action, row, public=False):
        if rule[0] == "predicate":
            return self.negated
        self.negated ^= rule[0] == "not"
        found = super().holds(rule, action, row, public)
        self.negated ^= rule[0] == "not"
        return found

    def is_of_another_tenant(self):
        """Unless the team's tenant is one of the row's, or lies inside the innermost of those."""
        world = self.world
        own = [] if self.team[0] == "group" else world.tenants(self.team)
        outer = [each for tenant in self.tenants for each in world.scopes(tenant)[1:]]
        around = [each for each in reached(own, world.tenants_above) if each in own or each not in outer]
        return bool(own and self.tenants) and not set(around) & set(self.tenants)


def current(record):
    return record.hours is None or record.hours > 0

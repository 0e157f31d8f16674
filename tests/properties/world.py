"""The plain data that the reference decides on, and what lies above each row.

A row is named by a pair (kind, key). A rule is a tuple whose first item says which rule it is.
"""

from dataclasses import dataclass, field

ALWAYS, NEVER, GRANTED = ("always",), ("never",), ("granted", None, None, True)
#: Reverse relations, and the kind that each leads to. The column that points back is named after the row's kind.
REVERSE = {"spots": "spot", "shelves": "shelf", "boxes": "box", "cards": "card"}


@dataclass(frozen=True)
class Me:
    path: str = "id"


@dataclass(frozen=True)
class Given:
    name: str


@dataclass(frozen=True)
class Now:
    hours: int = 0


@dataclass
class Policy:
    parent: str | tuple | None = None
    realm: str | None = None
    realm_optional: bool = False
    rules: dict = field(default_factory=dict)
    public: dict = field(default_factory=dict)
    require: dict = field(default_factory=dict)
    protected_fields: tuple = ()
    field_rules: dict = field(default_factory=dict)
    tenant: bool = False
    members: str | tuple | None = None  # A path or a rule.
    subteams: str | None = None
    role_rules: dict = field(default_factory=dict)
    superuser_bypass: bool | None = None  # None leaves it to the setting, as for the next.
    django_permissions: str | None = None
    deleted_with: tuple = ()

    @property
    def parents(self):
        return (self.parent,) if isinstance(self.parent, str) else self.parent or ()


@dataclass(frozen=True)
class Grant:
    holder: tuple  # ("user", key), ("group", key), a team's row, ("role", slug), ("signed in",) or ("everyone",)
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


def reached(start, step):
    """These, and all that steps lead to from them."""
    found = list(start)
    for each in found:
        found += [other for other in dict.fromkeys(step(each)) if other not in found]
    return found


@dataclass
class World:
    policies: dict  # kind -> Policy
    links: dict  # name of a relation -> the kind it leads to
    rows: dict  # (kind, key) -> column -> value; a to-many relation is a list of keys, and a time is in hours
    includes: set = field(default_factory=set)  # (role, included role)
    permissions: set = field(default_factory=set)  # Django's own: (holder, action, kind)
    grants: list = field(default_factory=list)
    assignments: list = field(default_factory=list)
    restrictions: list = field(default_factory=list)
    settings: dict = field(default_factory=lambda: {"superuser_bypass": True, "django_permissions": "grant"})
    given: dict = field(default_factory=dict)
    clock: int = 0

    def option(self, kind, name):
        own = getattr(self.policies[kind], name)
        return self.settings[name] if own is None else own

    def follow(self, row, path):
        """Along foreign keys. The key is None where one is not set."""
        for name in path.split("__") if path else []:
            row = (self.links[name], self.rows.get(row, {}).get(name))
        return row

    def related(self, row, name):
        """The rows across one relation of any kind."""
        if name in REVERSE:
            rows = (each for each in self.rows if each[0] == REVERSE[name])
            return [each for each in rows if row[1] is not None and self.rows[each][row[0]] == row[1]]
        keys = self.rows.get(row, {}).get(name)
        return [(self.links[name], key) for key in (keys if isinstance(keys, list) else [keys]) if key is not None]

    def parents(self, row):
        names = self.policies[row[0]].parents if row[0] in self.policies else ()
        return [parent for name in names for parent in self.related(row, name)]

    def is_tenant(self, kind):
        return kind == "realm" or self.policies[kind].tenant

    def ways_to_tenants(self, kind):
        """The links by which a row of this kind names its tenants."""
        if kind == "realm":
            return []
        policy = self.policies[kind]
        others = [name for name in policy.parents if self.links[name] != kind]
        return [policy.realm] if policy.realm else [name for name in others if self.is_walled(self.links[name])]

    def is_walled(self, kind):
        return self.is_tenant(kind) or bool(self.ways_to_tenants(kind))

    def needs_no_tenant(self, kind):
        """Whether a row of this kind is open although no tenant is above it."""
        if self.policies[kind].realm:
            return self.policies[kind].realm_optional
        above = [self.links[name] for name in self.ways_to_tenants(kind)]
        return all(not self.is_tenant(each) and self.needs_no_tenant(each) for each in above)

    def tenants(self, row):
        """The row if it is a tenant, and otherwise the nearest above it."""
        return [row] if self.is_tenant(row[0]) else self.tenants_above(row)

    def tenants_above(self, row):
        def named(each):
            parents = (parent for name in self.ways_to_tenants(row[0]) for parent in self.related(each, name))
            return [tenant for parent in parents for tenant in self.tenants(parent)]

        if (own := named(row)) or row[0] == "realm" or self.policies[row[0]].realm:
            return own
        tree = reached([row], lambda each: [parent for parent in self.parents(each) if parent[0] == row[0]])
        return next(filter(None, map(named, tree)), [])

    def scopes(self, row):
        """The rows from which a role reaches this one."""
        if row[1] is None:
            return []
        return reached([row], self.parents) + [each for top in self.tenants_above(row) for each in self.scopes(top)]

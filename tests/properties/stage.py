"""Acts out a scenario in the database, through the public API, while the reference's data follows along."""

import operator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from datetime import timedelta
from functools import reduce
from unittest import mock

from django.contrib.auth.models import AnonymousUser, Group, Permission, User
from django.db import transaction
from django.db.models import Q
from django.test import override_settings
from django.utils import timezone
from rest_framework.test import APIRequestFactory, force_authenticate

import accesscontrol as ac
from accesscontrol.models import Membership, Realm, Role
from accesscontrol.policy.registry import registry
from tests.app.models import Box, Card, Label, PinnedCard, Profile, Shelf, Site, Spot
from tests.properties import changes
from tests.properties.reference import AnyMember, Judge
from tests.properties.strategies import ACTIONS, GROUPS, KINDS, LINKS, REALMS, RELATED, ROLES, USERS
from tests.properties.world import Given, Me, Now
from tests.rest.support import viewset

MODELS = {"site": Site, "shelf": Shelf, "box": Box, "card": Card, "realm": Realm, "label": Label, "spot": Spot}


def lookups(alternative):
    def value_of(value):
        if isinstance(value, Me):
            return ac.me if value == Me() else reduce(getattr, value.path.split("__"), ac.me)
        if isinstance(value, Given):
            return getattr(ac.given, value.name)
        if isinstance(value, Now):
            return ac.now + timedelta(hours=value.hours)
        return list(value) if isinstance(value, tuple) else value

    return {f"{path}__{test}": ac.me if test == "user" else value_of(value) for path, test, value in alternative}


def stored(where):
    return where and [lookups(alternative) for alternative in where]


def rule_of(rule):
    match rule:
        case ("always",):
            return ac.ALWAYS
        case ("never",):
            return ac.NEVER
        case ("not", inner):
            return ~rule_of(inner)
        case ("and" | "or" as word, *parts):
            return reduce(operator.and_ if word == "and" else operator.or_, map(rule_of, parts))
        case ("where" | "user_is" as word, alternatives):
            return getattr(ac, word)(reduce(operator.or_, (Q(**lookups(each)) for each in alternatives)))
        case ("every", path, inner):
            return ac.every(path, rule_of(inner))
        case ("has_role", slug):
            return ac.has_role(slug)
        case ("predicate", remainder):
            return ac.predicate(lambda principal, row: (row.pk + (principal.user.pk or 0)) % 2 == remainder)
        case ("may", action, on):
            return ac.may(action, on=on)
        case ("granted", action, None, _):
            return ac.granted(action)
        case ("granted", action, on, transitive):
            return ac.granted(action, on=on, transitive=transitive, model=Site if on == "site_key" else None)
    raise ValueError(rule)


def policy_of(kind, policy):
    def rules(table):
        return {action: rule_of(rule) for action, rule in table.items()}

    attributes = {name: rules(getattr(policy, name)) for name in ("rules", "public", "require", "role_rules")} | {
        "actions": {"publish": 32},
        "parent": list(policy.parent) if isinstance(policy.parent, tuple) else policy.parent,
        "members": rule_of(policy.members) if isinstance(policy.members, tuple) else policy.members,
        "protected_fields": list(policy.protected_fields),
        "field_rules": {name: rules(table) for name, table in policy.field_rules.items()},
    }
    for name in ("tenant", "subteams", "superuser_bypass", "django_permissions", "deleted_with"):
        if getattr(policy, name) not in (None, ()):
            attributes[name] = getattr(policy, name)
    if kind in KINDS:
        related = RELATED[kind]
        attributes["condition_paths"] = ["labels", "team", *related, *(f"{path}__labels" for path in related)]
    if policy.realm:
        attributes |= {"realm": policy.realm, "realm_optional": policy.realm_optional}
    return type("Generated", (ac.Policy,), attributes)


@contextmanager
def undone():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


@contextmanager
def staged(scenario, accounts=False):
    stage = Stage(deepcopy(scenario.world))
    settings = {name.upper(): value for name, value in scenario.world.settings.items()}
    with (
        override_settings(ACCESSCONTROL={"INLINE_LIMIT": scenario.inline_limit, "HOLDINGS_MAX_AGE": 600} | settings),
        mock.patch.object(timezone, "now", lambda: stage.now),
        undone(),
    ):
        try:
            for kind, policy in scenario.world.policies.items():
                registry.put(MODELS[kind], policy_of(kind, policy))
            # So that it is the cap that refuses a change to an account.
            for model in (User, Group, Spot) if accounts else ():
                registry.put(model, type("Open", (ac.Policy,), {"rules": {"*": ac.ALWAYS}}))
            stage.populate()
            for change in scenario.setup:
                stage.make(change)
            yield stage
        finally:
            for model in (*(MODELS[kind] for kind in reversed(KINDS)), Label, Spot, User, Group):
                registry.put(model, None)


def writing(by):
    return nullcontext() if by is None else ac.enforced(by)


def column_of(name):
    return f"{name}_id" if name in (*LINKS, "team") and name != "site_key" else name


class Stage:
    def __init__(self, world):
        self.world = world
        self.now = timezone.now()
        # A clock that stood still on the very end of a membership would have the holdings loaded for each check.
        self.start = self.now - timedelta(seconds=1)

    def columns(self, values):
        found = {column_of(name): values[name] for name in values.keys() - {"labels", "size"}}
        return found | ({} if found.get("ends") is None else {"ends": self.start + timedelta(hours=found["ends"])})

    def values(self, kind):
        return [values for (each, _), values in self.world.rows.items() if each == kind]

    def populate(self):
        self.roles = {slug: Role.objects.create(slug=slug) for slug in ROLES}
        self.groups = {key: Group.objects.create(pk=key, name=f"g{key}") for key in GROUPS}
        self.realms = {key: Realm.objects.create(pk=key, slug=f"realm{key}") for key in REALMS}
        #: The same objects answer throughout, so that anything stale on them shows.
        self.users = {None: AnonymousUser()}
        for values in self.values("user"):
            key, flags = values["id"], {name: values[name] for name in values if name.startswith("is_")}
            user = self.users[key] = User.objects.create(pk=key, username=f"u{key}", **flags)
            if values["profile"]:
                Profile.objects.create(user=user, **self.world.rows["profile", key])
            user.groups.add(*values["groups"])
            for realm in values["realms"]:
                self.realms[realm].members.add(user)
        Label.objects.bulk_create(Label(**values) for values in self.values("label"))
        for kind in KINDS:
            self.create(kind, self.values(kind))
        Spot.objects.bulk_create(Spot(**self.columns(values)) for values in self.values("spot"))

    def create(self, kind, rows):
        model = MODELS[kind]
        built = [model(**self.columns(row)) for row in rows]
        if kind == "box":
            # MariaDB checks a foreign key at once, and boxes may contain each other.
            Box.objects.bulk_create(Box(**self.columns(row | {"box": None})) for row in rows)
            Box.objects.bulk_update(built, ["box"])
        else:
            model.objects.bulk_create(built)
        for row in (row for row in rows if row.get("size") is not None):
            PinnedCard(card_ptr_id=row["id"], size=row["size"]).save_base(raw=True, force_insert=True)
        through = model.labels.through
        through.objects.bulk_create(
            through(**{f"{kind}_id": row["id"], "label_id": label}) for row in rows for label in row["labels"]
        )

    def holder(self, holder):
        if len(holder) == 1:
            return ac.EVERYONE if holder == ("everyone",) else ac.SIGNED_IN
        if holder[0] in KINDS:
            return self.row(*holder)
        return {"user": self.users, "group": self.groups, "role": self.roles}[holder[0]][holder[1]]

    def row(self, kind, key):
        return MODELS[kind] if key is None else MODELS[kind].objects.get(pk=key)

    @contextmanager
    def unchanged(self):
        """For changes that are about to be rolled back."""
        world = deepcopy(self.world)
        yield
        self.world = world

    def make(self, change, by=None):
        self._send(change, by)
        changes.apply(self.world, change)

    def _expiry(self, word, record):
        giving = word in ("grant", "assign") and record.hours is not None
        return self.now + timedelta(hours=record.hours) if giving else None

    def _send(self, change, by):
        match change:
            case ("grant" | "revoke" as word, grant, actions):
                on, expires = self.row(grant.kind, grant.key), self._expiry(word, grant)
                getattr(ac, word)(self.holder(grant.holder), actions, on, stored(grant.where), grant.field, expires, by)
            case ("assign" | "unassign" as word, each):
                scope = {"on": self.row(*each.scope)} if each.scope else {}
                getattr(ac, word)(self.holder(each.holder), each.role, expires=self._expiry(word, each), by=by, **scope)
            case ("restrict" | "unrestrict" as word, each):
                getattr(ac, word)(each.role, each.action, MODELS[each.kind], stored(each.where), by)
            case ("include" | "exclude" as word, outer, inner):
                includes = self.roles[outer].includes
                (includes.add if word == "include" else includes.remove)(self.roles[inner])
            case ("permit", holder, action, kind):
                held = getattr(self.holder(holder), "user_permissions" if holder[0] == "user" else "permissions")
                held.add(Permission.objects.get(content_type__app_label="app", codename=f"{action}_{kind}"))
            case ("join" | "leave" as word, user, "groups", key) if by is not None:
                groups = set(self.world.rows["user", user]["groups"])
                self._patch(by, user, groups=sorted(groups | {key} if word == "join" else groups - {key}))
            case ("join", user, "realms", key) if by is not None:
                by.save(Membership(realm_id=key, user_id=user))
            case ("leave", user, "realms", key) if by is not None:
                by.delete(Membership.objects.get(realm=key, user=user))
            case ("deactivate", user):
                self._patch(by, user, is_active=False)
                self.users[user].is_active = False
            case ("join" | "leave" as word, user, relation, key):
                members = self.groups[key].user_set if relation == "groups" else self.realms[key].members
                (members.add if word == "join" else members.remove)(user)
            case ("move", (kind, key), name, value):
                with writing(by):
                    if not MODELS[kind].objects.filter(pk=key).update(**self.columns({name: value})):
                        raise ac.AccessDenied("The row is hidden or gone.")
            case ("insert", kind, values):
                with writing(by):
                    MODELS[kind].objects.create(**self.columns(values))
            case ("delete", ("spot", key)) if by is not None:
                with writing(by):
                    if not Spot.objects.filter(pk=key).delete()[0]:
                        raise ac.AccessDenied("The row is hidden or gone.")
            case ("delete" | "replace" as word, (kind, key)):
                self.row(kind, key).delete()
                if kind == "site":
                    Card.objects.filter(site_key=key).update(site_key=None)
                if word == "replace":
                    self.create(kind, [self.world.rows[kind, key]])
            case ("wait", hours):
                self.now += timedelta(hours=hours)

    def _patch(self, by, user, **body):
        request = APIRequestFactory().patch("/", body, format="json")
        force_authenticate(request, by.principal.user)
        with ac.acting_as(by.principal.user, realm=self.realms.get(by.principal.realm_id)):
            response = viewset(User).as_view({"patch": "partial_update"})(request, pk=user)
        if response.status_code != 200:
            assert response.status_code == 403, response.data
            raise ac.AccessDenied(response.data["detail"])

    def principals(self):
        """(user, tenant that they are confined to). The last user is the one who may be a superuser or inactive."""
        tenants = [row for row in self.world.rows if row[0] in KINDS and self.world.is_tenant(row[0])]
        places = [1, 2]
        # Each place is a tenant's row or a realm's key, by turns.
        for number in (0, 1) if tenants else ():
            places[number] = (tenants[-number], tenants[number], places[number])[(len(self.world.grants) + number) % 3]
        return [(None, None), *((key, None) for key in USERS), (USERS[0], places[0]), (USERS[-1], places[1])]

    def access(self, user, realm=None):
        return ac.access(*self._asking(user, realm))

    def enforced(self, user, realm=None):
        return ac.enforced(*self._asking(user, realm))

    def _asking(self, user, realm):
        place = self.row(*realm) if isinstance(realm, tuple) else self.realms.get(realm)
        return self.users[user], place, self.world.given or None

    def questions(self, kinds=KINDS):
        for kind in kinds:
            yield from ((kind, action, None) for action in ACTIONS)
            for field in self.world.policies[kind].protected_fields:
                yield from ((kind, action, field) for action in ("view", "change"))

    def listed(self, principal, kind, action, field):
        found = self.access(*principal).filter(action, MODELS[kind], field=field)
        return sorted(found.values_list("pk", flat=True))

    def expected(self, principal, kind, action, field):
        judge = Judge(self.world, *principal)
        return sorted(row["id"] for row in self.values(kind) if judge.can(action, (kind, row["id"]), field))

    def expected_teams(self, kind, action, row, field):
        keys = GROUPS if kind == "group" else [each["id"] for each in self.values(kind)]
        judges = [AnyMember(self.world, None, team=(kind, key), row=row) for key in sorted(keys)]
        return [each.team[1] for each in judges if each.can(action, row, field) and not each.is_of_another_tenant()]

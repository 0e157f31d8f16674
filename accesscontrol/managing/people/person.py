"""Gathers what one person has, as far as a viewer may see it. The queries do not grow with users or rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model, QuerySet
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.engine import Engine, load_holdings
from accesscontrol.engine.holdings.loading import RULE
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.sql import expression
from accesscontrol.exceptions import AccessDenied, TooManyCandidates
from accesscontrol.granting import user_input
from accesscontrol.granting.delegation.realm_isolation import tenant_id_of
from accesscontrol.managing import tenants, visible_names
from accesscontrol.managing.people import counting
from accesscontrol.managing.people.reach import Reach, reach_of
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.holders import EVERYONE, GROUP, ROLE, SIGNED_IN, user_key
from accesscontrol.models.records import model_of, team_key
from accesscontrol.policy import words
from accesscontrol.policy.lookups.paths import base_field, get_field
from accesscontrol.policy.registry import registry

MAX_EXAMPLES = 5


def may_look(viewer: Access) -> bool:
    """Whether the viewer may see some grant or assignment, and so may look at people's access."""
    return engine_of(viewer).could_allow_any((model, "view") for model in (Grant, Assignment))


def require_may_look(viewer: Access) -> None:
    if not may_look(viewer):
        raise AccessDenied(
            _("Only someone who may share something, or manages access, can see this."), missing=["share"]
        )


def find(viewer: Access, text: str) -> Person | None:
    """The person whose key is `text`. None if there is none, or the viewer does not know them."""
    key = user_input.key_or_none(get_user_model(), text)
    user = None if key is None else user_input.visible_users(viewer).filter(pk=key).first()
    return user and Person(viewer, user)


@dataclass(frozen=True)
class RoleByRule:
    """A role that one entry of `role_rules` gives, with how many rows it is held on and the first of them."""

    role: str
    why: str
    name: str
    count: int
    examples: list[str]


class Person:
    """One user, as a viewer may see them. An inactive one is shown with what they would have if they were active."""

    def __init__(self, viewer: Access, user: Any) -> None:
        self.viewer, self.user = viewer, user

    @cached_property
    @bypass.unenforced
    def engine(self) -> Engine:
        # Reloaded, since rules may read columns of the user that are hidden from the viewer.
        user = user_input.rows_in_write_db(get_user_model()).get(pk=self.user.pk)
        principal = Principal(user, self.viewer.principal.realm_id)
        principal.inactive, principal.superuser = False, bool(getattr(user, "is_superuser", False))
        return Engine(principal, load_holdings(principal))

    @property
    def is_active(self) -> bool:
        return bool(self.engine.principal.user.is_active)

    @cached_property
    def tenants(self) -> list[Model]:
        found = tenants.known(self.viewer, map(tenant_id_of, self.engine.holdings.realms))
        return list(found.values())

    @cached_property
    def teams(self) -> dict[str, Model]:
        """Their teams that the viewer may view, and their groups that hold a record which the viewer may view."""
        found: dict[str, Model] = {}
        for policy, keys in self.engine.holdings.from_rules.teams.items():
            if policy.tenant is None and keys:
                rows = visible_names.visible_rows(self.viewer, policy.model).order_by("pk")
                among = rows.filter(expression.condition(nodes.keys(policy.key, keys), policy.model))
                found |= {team_key(policy, base_field(policy.key).get_prep_value(row.pk)): row for row in among}
        # Tenants share groups, so the name of any other could tell of another tenant.
        holding = {
            key
            for each in (self.assignments, self.grants)
            for key in each.order_by().values_list("group", flat=True).distinct()
        }
        groups = visible_names.visible_rows(self.viewer, Group).filter(pk__in=holding - {None}).order_by("pk")
        return found | {f"{GROUP}{group.pk}": group for group in groups}

    def _records(self, model: type[Model]) -> QuerySet[Any]:
        held = nodes.keys(get_field(model, "holder_key"), self.engine.holdings.personal)
        return self.viewer.filter("view", user_input.rows_in_write_db(model).filter(expression.condition(held, model)))

    @cached_property
    def assignments(self) -> QuerySet[Assignment]:
        """Those of the user, their teams and groups, and of everybody, expired ones too."""
        return self._records(Assignment).order_by("-pk")

    @cached_property
    def grants(self) -> QuerySet[Grant]:
        return self._records(Grant).order_by("-pk")

    @cached_property
    @bypass.unenforced
    def _role_names(self) -> dict[int, str]:
        """The name of each role that the viewer can see them hold. One that may not be viewed has only its slug."""
        held = {each.role for each in self.engine.holdings.assigned if each.holder == RULE}
        held |= set(self.assignments.order_by().values_list("role", flat=True).distinct())
        named = set(visible_names.known_roles(self.viewer).filter(pk__in=held).values_list("pk", flat=True))
        roles = user_input.rows_in_write_db(Role).filter(pk__in=held)
        return {role.pk: str(role) if role.pk in named else role.short_slug for role in roles}

    @cached_property
    @bypass.unenforced
    def roles_by_rule(self) -> list[RoleByRule]:
        found, holdings = [], self.engine.holdings
        for held in (each for each in holdings.assigned if each.holder == RULE):
            policy = registry.get(model_of(held.content_type or 0) or Model)
            try:
                open_rows = counting.open_to(engine_of(self.viewer), policy)
            except TooManyCandidates:
                continue
            rows = counting.rows_where(policy, nodes.all_of(open_rows, self.engine.coverage.assigned(held, policy.key)))
            if examples := list(rows.order_by("pk")[:MAX_EXAMPLES]):
                why = words.of_rule(policy.declared.role_rules[holdings.slugs[held.role]], policy.model, "view")
                names = visible_names.names_of(self.viewer, examples)
                plural = visible_names.plural_name(policy.model)
                found.append(RoleByRule(self._role_names[held.role], why, plural, rows.count(), names))
        return found

    @cached_property
    def holder_names(self) -> dict[str, str]:
        """By holder key, how to say that something comes through that holder."""
        names = {f"{ROLE}{role}": _("the role “%s”") % name for role, name in self._role_names.items()}
        tenant_teams = {
            team_key(it, base_field(it.key).get_prep_value(row.pk)): row
            for row in self.tenants
            if (it := registry.get(type(row)).team)
        }
        for key, team in (self.teams | tenant_teams).items():
            names[key] = _("shared with the %(model)s “%(name)s”") % {"model": team._meta.verbose_name, "name": team}
        return names | {
            user_key(self.user.pk): _("shared with them directly"),
            SIGNED_IN.value: _("shared with anyone who is signed in"),
            EVERYONE.value: _("shared with everyone"),
        }

    @cached_property
    def reach(self) -> list[Reach]:
        return reach_of(self.engine, engine_of(self.viewer), self.holder_names)

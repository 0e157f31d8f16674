"""Puts the reasons of an explanation into words, leaving out the records that its reader may not view."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from django.contrib.auth.models import Group
from django.db import router
from django.db.models import Model
from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol.batching import chunks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import CLAIMS, RULE, HeldRole
from accesscontrol.engine.rows.ancestors import scopes_of
from accesscontrol.models import Assignment, Grant, Restriction
from accesscontrol.models.holders import GROUP, ROLE, TEAM, Audience
from accesscontrol.models.records import content_type_id, model_of, primary_database, team_keys, unsaved_record_on
from accesscontrol.models.roles import short_slug
from accesscontrol.policy import words
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry


class Reasons:
    """Describes the reasons for a decision about one row. Without a `reader`, nothing is left out."""

    def __init__(self, engine: Engine, row: Model, reader: Engine | None) -> None:
        self.engine = engine
        self.row = row
        self.policy = registry.get(type(row))
        self.unlimited = reader is None
        self.reader = reader or engine

    def _may_view(self, row: Model, field: str | None = None) -> bool:
        return self.unlimited or self.reader.check_rows([(self.reader.plan(type(row), "view", field), row)])[0]

    def is_readable(self) -> bool:
        """Whether the reader may have an explanation at all, which takes permission to view the row's grants."""
        return self.unlimited or self._may_view(unsaved_record_on(Grant, self.policy, self.row))

    def may_view_some(self, held: HeldRole) -> bool:
        """Whether the reader may view one of the assignments that `held` stands for."""
        return (
            self.unlimited
            or (held.holder in (CLAIMS, RULE) and self.reader.principal == self.engine.principal)
            or (held in self._viewable_roles)
        )

    @cached_property
    def _viewable_roles(self) -> set[HeldRole]:
        stored = Assignment.objects.using(primary_database()).filter(holder_key__in=self.engine.holdings.personal)
        viewable = self.reader.filter(self.reader.plan(Assignment, "view"), stored.exclude(expires__lte=timezone.now()))
        return {HeldRole(*row) for row in viewable.values_list("holder_key", "role", "content_type").distinct()}

    @cached_property
    def _scopes(self) -> dict[int, Model]:
        """The topmost row of each model whose roles reach this row."""
        return {content_type_id(registry.get(type(row)).model): row for row in scopes_of(self.row)}

    @cached_property
    def _groups(self) -> dict[str, str]:
        keys = [name.removeprefix(GROUP) for name in self.engine.holdings.personal if name.startswith(GROUP)]
        groups = Group.objects.using(primary_database()).filter(pk__in=keys)
        if not self.unlimited and registry.find(Group) is not None:
            groups = self.reader.filter(self.reader.plan(Group, "view", "name"), groups)
        return {f"{GROUP}{group.pk}": group.name for group in groups}

    @cached_property
    def _teams(self) -> dict[str, Callable[[], str]]:
        """By holder key, what names each of the user's teams that holds something."""
        found, personal = dict[str, Callable[[], str]](), set(self.engine.holdings.personal)
        for policy, keys in self.engine.holdings.from_rules.teams.items():
            holding = {key: holder for key, holder in team_keys(policy, keys).items() if holder in personal}
            stored = policy.model._base_manager.using(router.db_for_write(policy.model))
            prepare = base_field(policy.key).get_prep_value
            rows = {prepare(row.pk): row for batch in chunks(list(holding)) for row in stored.filter(pk__in=batch)}
            found |= {holder: partial(self._team, policy, rows.get(key)) for key, holder in holding.items()}
        return found

    def _team(self, policy: BoundPolicy, team: Model | None) -> str:
        values = {"model": policy.model._meta.verbose_name, "name": team}
        # Its name may be made of any of its fields.
        if team is not None and all(self._may_view(team, field) for field in (None, *policy.protected)):
            return _("the %(model)s “%(name)s”") % values
        return _("a %(model)s that you may not view") % values

    def _role(self, role: int) -> str:
        held = self.engine.holdings
        return _("the role “%s”") % (short_slug(held.slugs[role]) if role in held.role_tenants else held.slugs[role])

    def _holder(self, key: str) -> str:
        if key.startswith(ROLE):
            return self._role(int(key.removeprefix(ROLE)))
        if key.startswith(GROUP):
            return (
                _("the group “%s”") % self._groups[key] if key in self._groups else _("a group that you may not view")
            )
        if key.startswith(TEAM):
            return self._teams[key]()
        if key == CLAIMS:
            return _("the token's claims")
        return str(Audience(key).label).lower() if key in Audience.values else str(self.engine.principal.user)

    def text_for(self, reason: tuple[Any, ...], holds: bool, rests_on_more: bool) -> str | None:
        """The line for a `Noted.reason`, or None if it is not worth a line or may not be shown."""
        match reason:
            case ("grant", holder, policy, reach):
                return self._grant(holder, policy, reach, holds) if holds or rests_on_more else None
            case ("assignment", held, policy):
                return self._assignment(held, holds and policy is self.policy)
            case ("restriction", role, policy):
                if self._may_view(Restriction(role_id=role, content_type_id=content_type_id(policy.model))):
                    return _("the restriction on %s") % self._role(role)
                return _("a restriction that you may not view")
            case ("condition", _condition, _policy) if not self._sees_conditions:
                return _("its condition")
            case ("condition", condition, policy):
                return _("its condition: %s") % words.of_condition(condition, policy.model)
            case ("django", name):
                shown = self._may_view(unsaved_record_on(Grant, self.policy, None))
                return _("Django's own permission %s") % str(name) if shown else _("a grant that you may not view")
            case ("django required", action):
                return _("the user has Django's own permission for %s, which is required as well") % str(action)
            case ("rule", attribute, action):
                return _TITLES[attribute]() % {"action": action}
            case ("constraint", reasons):
                return _("a constraint: %s") % "; ".join(reasons)
            case ("field", name):
                return _("the field “%s” needs nothing more, or is granted") % str(name)
        return _TITLES[reason[0]]()

    @cached_property
    def _sees_conditions(self) -> bool:
        kind = content_type_id(self.policy.model)
        return self._may_view(unsaved_record_on(Grant, self.policy, None)) and self._may_view(
            Restriction(content_type_id=kind)
        )

    def _grant(self, holder: str, policy: BoundPolicy, reach: str, holds: bool) -> str:
        here = holds and reach != "model" and policy is self.policy
        if not self._may_view(unsaved_record_on(Grant, policy, self.row if here else None)):
            return _("a grant that you may not view")
        text = {
            "model": _("a grant to %(holder)s on every %(model)s"),
            "tenant": _("a grant to %(holder)s on every %(model)s of the tenant"),
            "row": _("a grant to %(holder)s on the %(model)s"),
        }[reach]
        return text % {"holder": self._holder(holder), "model": policy.model._meta.verbose_name}

    def _assignment(self, held: HeldRole, above: bool) -> str | None:
        scope = self._scopes.get(held.content_type or 0) if above else None
        if scope is None:
            shown = self.may_view_some(held)
        else:
            shown = self._may_view(unsaved_record_on(Assignment, registry.get(type(scope)), scope))
        if not shown:
            return _("a role that you may not view") if above else None
        if held.holder == RULE:
            return self._role_by_rule(held)
        values = {"role": self._role(held.role), "holder": self._holder(held.holder)}
        if held.content_type is None:
            return _("%(role)s, assigned to %(holder)s everywhere") % values
        model = model_of(held.content_type)
        values["model"] = str(model._meta.verbose_name) if model else "?"
        return _("%(role)s, assigned to %(holder)s on the %(model)s that covers it") % values

    def _role_by_rule(self, held: HeldRole) -> str:
        policy = registry.get(model_of(held.content_type or 0) or Model)
        rule = words.of_rule(policy.declared.role_rules[self.engine.holdings.slugs[held.role]], policy.model, "view")
        values = {"role": self._role(held.role), "model": policy.model._meta.verbose_name, "rule": rule}
        return _("%(role)s, which they have on the %(model)s that covers it, where %(rule)s") % values


_TITLES: dict[str, Callable[[], str]] = {
    "rules": lambda: _("the rule for %(action)s"),
    "public": lambda: _("the public rule for %(action)s"),
    "require": lambda: _("the requirement for %(action)s"),
    "field_rules": lambda: _("the field's rule for %(action)s"),
    "narrowed": lambda: _("a limit that the code sets"),
    "broken": lambda: _("its condition, which no longer fits the data and so matches nothing"),
    "wall": lambda: _("it is in a realm or tenant that they are a member of"),
    "superuser": lambda: _("they are a superuser here"),
    "inactive": lambda: _("their account is active"),
    "no action": lambda: _("this kind of thing has that action"),
    "anonymous": lambda: _("they are signed in"),
}

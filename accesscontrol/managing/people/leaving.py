"""Describes, before or after it is done, what removing a person's access in a tenant ends, and what it cannot end."""

from __future__ import annotations

import copy
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import RULE
from accesscontrol.engine.members.all_users import Nesting
from accesscontrol.engine.principal import realm_key
from accesscontrol.granting import user_input
from accesscontrol.granting.delegation import rule_effects
from accesscontrol.granting.membership import tables
from accesscontrol.granting.membership.leavers import Removal, remove_access
from accesscontrol.managing import visible_names
from accesscontrol.managing.people.former_members import Leaver
from accesscontrol.managing.people.person import Person
from accesscontrol.managing.people.reach import Counts, Reach, reach_of
from accesscontrol.managing.record_text import RecordText, describe_records
from accesscontrol.models.holders import GROUP, user_key
from accesscontrol.models.records import content_type_id, team_key
from accesscontrol.models.tenants import tenant_id
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry

#: How many of a kind are spelt out.
MAX_LISTED = 50


@dataclass(frozen=True)
class Leaving:
    """A removal in words."""

    #: The tenants, teams, groups and other rows that the person leaves.
    memberships: list[str]
    #: What is deleted with those, such as "3 time sheets".
    deleted_with: list[str]
    assignments: list[RecordText]
    assignment_count: int
    grants: list[RecordText]
    grant_count: int
    #: What they would reach again as a member, since it comes from the data or from outside the tenant.
    if_added_again: list[Reach]


def describe(viewer: Access, leaver: Leaver, tenant: Model) -> Leaving:
    """What the viewer's `remove_access` would do. It changes nothing, and raises as that would."""
    removal, person = remove_access(leaver.user, tenant, by=viewer, dry_run=True), leaver.known
    left = _rows_left(removal)
    others = Counter(each._meta.verbose_name_plural for each in removal.deleted_with)
    groups = {} if person is None else person.teams
    return Leaving(
        _names(viewer, left) + [_("Group: %s") % groups.get(f"{GROUP}{it.pk}", _("(hidden)")) for it in removal.groups],
        [f"{name}: {count}" for name, count in others.items()],
        describe_records(viewer, _viewable(viewer, removal.assignments)),
        len(removal.assignments),
        describe_records(viewer, _viewable(viewer, removal.grants)),
        len(removal.grants),
        [] if person is None else _as_member_again(person, tenant, _remaining(person, tenant, removal, left)),
    )


def _as_member_again(person: Person, tenant: Model, counts: Counts) -> list[Reach]:
    held = copy.copy(person.engine.holdings)
    held.realms = {realm_key(tenant): None} | held.realms
    theirs = Engine(person.engine.principal, held)
    return reach_of(theirs, engine_of(person.viewer), person.holder_names, tenant_id(tenant), counts)


def _viewable(viewer: Access, records: tuple[Any, ...]) -> list[Any]:
    engine, first = engine_of(viewer), records[:MAX_LISTED]
    verdicts = engine.check_rows((engine.plan(type(record), "view"), record) for record in first)
    return [record for record, allowed in zip(first, verdicts, strict=True) if allowed]


@bypass.unenforced
def _rows_left(removal: Removal) -> list[Model]:
    """The tenants, teams and other rows that the memberships tie the person to."""
    wanted: dict[tuple[type[Model], str], set[Any]] = defaultdict(set)
    for table in tables.all_tables():
        own = (row for row in removal.memberships if type(row) is table.model)
        wanted[table.policy.model, table.link.target_field.attname] |= {getattr(row, table.link.attname) for row in own}
    return [
        row
        for (model, column), keys in wanted.items()
        for row in user_input.rows_in_write_db(model).filter(**{f"{column}__in": keys - {None}}).order_by("pk")
    ]


def _names(viewer: Access, left: list[Model]) -> list[str]:
    by_model = defaultdict(list)
    for row in left:
        by_model[type(row)].append(row)
    found = []
    for model, rows in by_model.items():
        known = user_input.visible_among(viewer, registry.get(model), rows[:MAX_LISTED])
        found += [f"{visible_names.model_name(model)}: {name}" for name in visible_names.names_of(viewer, known)]
        if more := len(rows) - len(known):
            found.append(_("%(things)s: %(count)d more") % {"things": visible_names.plural_name(model), "count": more})
    return found


def _remaining(person: Person, tenant: Model, removal: Removal, left: list[Model]) -> Counts:
    """Says which parts of the person's plans outlast the removal, on the rows of the tenant."""
    own, held = user_key(person.user.pk), person.engine.holdings
    teams = {(it, base_field(it.key).get_prep_value(row.pk)) for row in left if (it := registry.get(type(row)).team)}
    ended = {team_key(*team) for team in _with_those_above(teams) if team[0].tenant is None}
    ended |= {f"{GROUP}{group.pk}" for group in removal.groups}
    policy = registry.get(type(tenant))
    outside = {None, *(content_type_id(each.model) for each in rule_effects.with_all_above(policy) - {policy})}
    by_table = {
        (source.role, content_type_id(source.policy.model))
        for source in registry.member_rules
        if source.role is not None and tables.tables_of(source)
    }

    def counts(reason: tuple[Any, ...]) -> bool:
        match reason:
            case ("grant", holder, _policy, reach):
                return holder not in ended and (holder != own or reach == "model")
            case ("assignment", role, _policy) if role.holder == RULE:
                return role.content_type in outside or (held.slugs[role.role], role.content_type) not in by_table
            case ("assignment", role, _policy):
                return role.holder not in ended and (role.holder != own or role.content_type in outside)
        return True

    return counts


@bypass.unenforced
def _with_those_above(teams: set[Any]) -> set[Any]:
    return Nesting().with_those_above(teams) if teams else teams

"""Describes, for a row's "Access" page, the roles that `role_rules` give on the row or above it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from django.db.models import Model

from accesscontrol.engine.access import Access
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.sql import expression
from accesscontrol.granting import teams, user_input
from accesscontrol.managing import visible_names
from accesscontrol.models import Assignment
from accesscontrol.models.records import unsaved_record_on
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.members import MemberRule
from accesscontrol.policy.registry import registry

MAX_NAMES = 25


@dataclass(frozen=True)
class RuleText:
    """One role that a rule gives on one row, with the first of the visible users who hold it."""

    role: str
    target: str
    users: list[str]
    has_more: bool


def describe_role_rules(viewer: Access, scopes: list[Model]) -> list[RuleText]:
    """Describe the roles that rules give on these rows, where the viewer may view the assignments."""
    lines = []
    for source in (each for each in registry.member_rules if each.role is not None):
        key = source.policy.key
        stand_ins = {
            base_field(key).get_prep_value(getattr(row, key.attname)): record
            for row in scopes
            if isinstance(row, source.policy.model)
            and viewer.can("view", record := unsaved_record_on(Assignment, registry.get(type(row)), row))
        }
        holders = _users_by_row(source, list(stand_ins)) if stand_ins else {}
        held = [each for each in stand_ins if each in holders]
        targets = visible_names.describe_targets(viewer, [stand_ins[each] for each in held])
        for row_key, target in zip(held, targets, strict=True):
            if names := _names(viewer, holders[row_key]):
                lines.append(RuleText(str(source.role), target, names[:MAX_NAMES], len(names) > MAX_NAMES))
    return lines


def _users_by_row(source: MemberRule, keys: list[Any]) -> dict[Any, list[Any]]:
    found = defaultdict(list)
    for row, user in teams.rows_and_users(source, keys):
        found[row].append(user)
    return found


def _names(viewer: Access, keys: list[Any]) -> list[str]:
    users = user_input.visible_users(viewer)
    among = expression.condition(nodes.keys(users.model._meta.pk, keys), users.model)
    return [str(user) for user in users.filter(among).order_by("pk")[: MAX_NAMES + 1]]

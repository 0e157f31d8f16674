"""Reads the team that a request names with `team`, its key, and `team_model`."""

from __future__ import annotations

from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol.engine.access import Access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import teams, user_input
from accesscontrol.models.records import content_type_id
from accesscontrol.policy.bound import BoundPolicy


def team_policy(label: str | None) -> BoundPolicy:
    """The policy of the teams with this label, which may be left out if there is one kind. Raises `InvalidInput`."""
    known = {each.label.lower(): each for each in teams.team_policies()}
    if not known:
        raise InvalidInput(_("No model has members, so there are no teams."), "team")
    if not label and len(known) == 1:
        [label] = known
    if (found := known.get((label or "").lower())) is None:
        raise InvalidInput(_("team_model must be one of: %s.") % ", ".join(known), "team_model")
    return found


def columns_of(policy: BoundPolicy, text: str) -> dict[str, Any]:
    """The values that a record of the team with this key has. Raises `InvalidInput` for a malformed key."""
    key = user_input.parse_key(policy, text, "team")
    return {"team_type_id": content_type_id(policy.model), "team_key": teams.key_text(policy.model, key)}


def chosen_team(caller: Access, label: str | None, text: str, stored: Any) -> Model:
    """The team that is to hold a record. A hidden one fails as a missing one does, unless it holds `stored` already."""
    policy = team_policy(label)
    if all(getattr(stored, name, None) == value for name, value in columns_of(policy, text).items()):
        team = teams.stored_team(stored)
    else:
        rows = user_input.rows_in_write_db(policy.model).filter(pk=user_input.parse_key(policy, text, "team"))
        team = caller.filter("view", rows).first()
    if team is None:
        raise InvalidInput(_("There is no such %(model)s.") % {"model": policy.model._meta.verbose_name}, "team")
    return team

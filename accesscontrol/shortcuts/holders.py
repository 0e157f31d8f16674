"""Lists who was given what on one row, for a share dialog."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db import router
from django.db.models import Model, Q

from accesscontrol import bypass, internals
from accesscontrol.engine.holdings.all_users import live
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.granting import arguments, teams
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import content_type_id
from accesscontrol.models.row_keys import key_column


@dataclass(frozen=True)
class Share:
    """All that one holder was given directly on a row."""

    #: A user, a group, a team, a role, `SIGNED_IN` or `EVERYONE`.
    holder: Any
    #: What the grants give on the row itself, perhaps under a condition. Those on a field are only in `grants`.
    actions: tuple[str, ...]
    #: The slugs of the roles that are assigned.
    roles: tuple[str, ...]
    grants: tuple[Grant, ...]
    assignments: tuple[Assignment, ...]


def holders_of(row: Model) -> list[Share]:
    """Return a `Share` for each holder of an unexpired grant or assignment on this very row.

    It checks nothing by itself. Under enforcement, it leaves out the records and the holders that are hidden.
    """
    on_row = _records_on(internals.unwrap(row))
    grants, assignments = (list(live(kind).filter(on_row).order_by("pk")) for kind in (Grant, Assignment))
    holders = _holders_by_key([*grants, *assignments], grants)
    # Whoever may view an assignment may see the slug of its role.
    roles = bypass.unenforced(_rows_by_key)(Role, (each.role_id for each in assignments))
    held: dict[str, tuple[list[Grant], list[Assignment]]] = {key: ([], []) for key in holders}
    for position, records in enumerate((grants, assignments)):
        for record in records:
            if record.holder_key in held:
                held[record.holder_key][position].append(record)
    return [
        Share(
            holders[key],
            tuple(dict.fromkeys(action for each in granted if not each.field for action in each.actions)),
            tuple(dict.fromkeys(roles[each.role_id].slug for each in assigned)),
            tuple(granted),
            tuple(assigned),
        )
        for key, (granted, assigned) in held.items()
    ]


@bypass.unenforced
def _records_on(row: object) -> Q:
    """A filter for the records that `grant()` and `assign()` store for this row."""
    if not isinstance(row, Model):
        raise ConfigurationError(f"holders_of() takes a model instance, not {row!r}.")
    found = Q(pk__in=[])
    for target in arguments.targets_of(row, existing=False):
        keys = (f"{key_column(target.policy.key)}__in", target.keys)
        found |= Q(keys, content_type=content_type_id(target.policy.model))
    return found


def _holders_by_key(records: list[Any], grants: list[Grant]) -> dict[str, Any]:
    """The holders that can be loaded, by `holder_key`, with one query for each kind."""
    users = _rows_by_key(get_user_model(), (each.user_id for each in records))
    groups = _rows_by_key(Group, (each.group_id for each in records))
    roles = _rows_by_key(Role, (each.role_id for each in grants))
    found = teams.holding(records)
    for record in records:
        if record.audience:
            found[record.holder_key] = Audience(record.audience)
        elif record.user_id in users:
            found[record.holder_key] = users[record.user_id]
        elif record.group_id in groups:
            found[record.holder_key] = groups[record.group_id]
        elif isinstance(record, Grant) and record.role_id in roles:
            found[record.holder_key] = roles[record.role_id]
    return {each.holder_key: found[each.holder_key] for each in records if each.holder_key in found}


def _rows_by_key(model: type[Model], keys: Iterable[Any]) -> dict[Any, Any]:
    return model._base_manager.using(router.db_for_write(model)).in_bulk(set(keys) - {None})

"""Works out what a page may offer, so that nobody is offered what would then be refused. It decides nothing itself."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

from django.db.models import Model
from django.utils import timezone
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.plan.nodes import FALSE
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting import api, record_targets, user_input
from accesscontrol.granting.delegation import rule_effects
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.managing import rows_of_records
from accesscontrol.models import Grant, Restriction
from accesscontrol.models.records import unsaved_record_on
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry


def could_give(cap: Cap, record: Any) -> bool:
    """Whether an unsaved grant or assignment would be accepted, at least with an early end."""
    record = copy.copy(record)
    record.expires = timezone.now() + timedelta(minutes=1)
    return passes(partial(api.check_add, cap, [record]))


@bypass.unenforced
def passes(check: Callable[[], object]) -> bool:
    """Whether a check that changes nothing lets the viewer through."""
    try:
        check()
    except (AccessDenied, InvalidInput):
        return False
    return True


def removable(viewer: Access, records: Sequence[Any]) -> list[Any]:
    """Those of these stored records that the cap lets the viewer remove. Usually one check answers for all."""
    cap = api.cap_for(viewer)
    # Only a restriction or a negated rule makes a removal give access.
    restricted = user_input.rows_in_write_db(Restriction).exists
    is_free = not rule_effects.has_negations() and not bypass.unenforced(restricted)()
    if is_free or passes(partial(cap.check_take, records)):
        return list(records)
    return [record for record in records if passes(partial(cap.check_take, [record]))]


def actions_to_give(viewer: Access, row: Model) -> list[str]:
    """The actions that the viewer can grant on the row. `add` is left out, since it means nothing on a stored one."""
    cap, policy = api.cap_for(viewer), registry.get(type(row))
    record, found = unsaved_record_on(Grant, policy, row), []
    for action, bit in policy.bits.items():
        record.mask = bit
        found += [action] if action != "add" and could_give(cap, record) else []
    return found


@bypass.unenforced
def has_rows_for(viewer: Access, record: type[Model], policy: BoundPolicy) -> bool:
    """Whether the viewer could add a grant or an assignment on some row of the policy's model."""
    return rows_of_records.allowing(engine_of(viewer), record, "add", policy) is not FALSE


@bypass.unenforced
def may_grant_on(viewer: Access, row: Model) -> bool:
    """Whether the viewer may add grants on the row."""
    return viewer.can("add", unsaved_record_on(Grant, registry.get(type(row)), row))


def on_whole_models(viewer: Access, record: type[Model], policies: Iterable[BoundPolicy]) -> list[BoundPolicy]:
    """Those of the policies on whose whole model, in every tenant, the viewer may add a grant or a restriction."""
    engine, found = engine_of(viewer), list(policies)
    verdicts = engine.holds(engine.plan(record, "add").node, [unsaved_record_on(record, each, None) for each in found])
    return [
        each for each, allowed in zip(found, verdicts, strict=True) if allowed and viewer.principal.realm_id is None
    ]


@bypass.unenforced
def held_somewhere(viewer: Access, policy: BoundPolicy, actions: Iterable[str], field: str | None = None) -> list[str]:
    """Those of the actions that the viewer could give on some row, as they hold it there or need not."""
    engine = engine_of(viewer)
    is_lifted = engine.coverage.escalation(policy) is not FALSE
    return [each for each in actions if is_lifted or engine.plan(policy.model, each, field).listing is not FALSE]


@bypass.unenforced
def missing_view_warning(grant: Grant) -> str | None:
    """A warning if a stored grant gives actions on rows that, for all that it says, its holder cannot open."""
    policy = record_targets.policy_of(grant)
    if policy is None or grant.field or not set(grant.actions) - {"add"} or "view" in grant.actions:
        return None
    rows = record_targets.rows_of([grant])
    if rows and grant.user is not None and Access(grant.user).can("view", rows[0]):
        return None
    if rows and grant.user is not None:
        return _("They cannot open it yet, since that takes “view”. Share “view” with them as well.")
    return _("This does not include “view”, so it helps only those who can already open it in another way.")


def warnings_for(records: Iterable[Any]) -> list[str]:
    """The warnings for records that have just been given, as they are now stored."""
    stored = (user_input.stored_duplicate(each) or each for each in records if isinstance(each, Grant))
    return list(dict.fromkeys(filter(None, map(missing_view_warning, stored))))

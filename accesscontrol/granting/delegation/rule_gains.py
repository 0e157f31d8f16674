"""Applies the delegation cap to the teams, tenants and roles that a change to an account gives or takes by rule."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from django.db import IntegrityError, transaction
from django.db.models import Model

from accesscontrol import current
from accesscontrol.batching import chunks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.principal import RealmKey
from accesscontrol.granting.delegation import realm_isolation
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.delegation.scope_and_expiry import cap_exceeded
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import primary_database
from accesscontrol.policy.named_permissions import ESCALATE


@contextmanager
def trial(change: Callable[[], object]) -> Iterator[None]:
    """Make a change for the length of a block, and then roll it back."""
    with transaction.atomic(using=primary_database()):
        try:
            # Otherwise the write guard that called this would see the trial change, and check it again.
            with current.unrestricted():
                change()
        except IntegrityError as error:
            # A link table of the project's own may need values that are not known here.
            raise cap_exceeded(ESCALATE) from error
        yield
        transaction.set_rollback(True, using=primary_database())


@dataclass
class Standing:
    """A user's tenants, the holder keys of their teams, and their roles by rule in those tenants."""

    realms: set[RealmKey]
    teams: set[str]
    role_keys: set[object]
    roles: dict[object, Assignment] = field(compare=False)


def standing_of(engine: Engine) -> Standing:
    """Read the standing of the engine's principal, as the database is now."""
    held = engine.holdings
    roles: dict[object, Assignment] = {
        (each.role_id, each.content_type_id, each.key): each
        for each in realm_isolation.roles_by_rule(engine, held.realms)
    }
    return Standing(set(held.realms), set(held.from_rules.holder_keys()), set(roles), roles)


def check_change(cap: Cap, user: Model, old: Standing, new: Standing) -> None:
    """Raise `AccessDenied` unless the principal could do the same by adding members and assigning roles."""
    for tenant in realm_isolation.tenant_policies():
        for row in realm_isolation.tenant_rows(new.realms - old.realms, tenant):
            cap.check_add_member(user, row)
    cap.check_give_groups(new.teams - old.teams, new.realms, cap.is_own(user))
    cap.check_give([new.roles[key] for key in new.role_keys - old.role_keys], cap.is_own(user))
    # What they lose along with a tenant opens nothing.
    kept = old.realms & new.realms
    for model in (Grant, Assignment):
        for holders in chunks(list(old.teams - new.teams)):
            records = realm_isolation.live(model).filter(holder_key__in=holders)
            cap.check_take(list(realm_isolation.within(cap.engine, records, kept)))
    cap.check_take([old.roles[key] for key in old.role_keys - new.role_keys])

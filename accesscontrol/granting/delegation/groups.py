"""The cap on groups and Django's permissions. A member has what the group holds, and what rules give its members."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import IntegrityError, transaction
from django.db.models import Model, Prefetch, QuerySet

from accesscontrol import current, internals
from accesscontrol.engine import write_checks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.plan.nodes import TRUE, keys, negate
from accesscontrol.granting import targets
from accesscontrol.granting.delegation import accounts, realm_isolation, rule_effects
from accesscontrol.granting.delegation.before_and_after import Question, State, first_gain
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.delegation.held_access import exceeded
from accesscontrol.models import Assignment, Grant, Realm
from accesscontrol.models.records import primary
from accesscontrol.policy.named_permissions import ESCALATE


def join(cap: Cap, user: Any, groups: Sequence[int], values: Mapping[str, Any] | None = None) -> None:
    """The user may be put in these groups. `values` are for the other columns of a through model."""
    if cap.escalates_everywhere():
        return
    # What a group holds in any other realm is capped when the user is let into that realm.
    realms = {each.realm_id for each in accounts.memberships_of([user])}
    cap.give_groups(groups, realms, to_self=cap.is_own(user))
    if unmanaged := accounts.unmanaged_realms(cap, [user]):
        for model in (Grant, Assignment):
            records = realm_isolation.within(
                cap.engine, realm_isolation.live(model).filter(group__in=groups), unmanaged
            )
            if _any_elsewhere(cap, records) or any(cap.narrows(alike[0]) for alike in targets.alike(records)):
                raise accounts.shared_with_other_realms()
    through, near, far = _link_table()

    def change() -> None:
        present = set(through.filter(**{near: user.pk}).values_list(far, flat=True))
        through.bulk_create(
            through.model(**{**(values or {}), near: user.pk, far: key}) for key in set(groups) - present
        )

    _check_rules(cap, [user] if user.pk else [], change)


def leave(cap: Cap, users: Sequence[Any], groups: Sequence[int]) -> None:
    """The users may be taken out of these groups."""
    if cap.escalates_everywhere():
        return
    realms, unmanaged = (
        {each.realm_id for each in accounts.memberships_of(users)},
        accounts.unmanaged_realms(cap, users),
    )
    if unmanaged and Permission.objects.using(primary()).filter(group__in=groups).exists():
        raise accounts.shared_with_other_realms()
    for model in (Grant, Assignment):
        records = realm_isolation.live(model).filter(group__in=groups)
        if unmanaged and realm_isolation.within(cap.engine, records, unmanaged).exists():
            raise accounts.shared_with_other_realms()
        cap.take(list(realm_isolation.within(cap.engine, records, realms)))
    through, near, far = _link_table()
    links = through.filter(**{f"{far}__in": groups})
    # Several users leave only when the group itself goes.
    gone = links.filter(**{near: users[0].pk}) if len(users) == 1 else links
    _check_rules(cap, users, lambda: internals.delete_without_signals(gone))


def check_group(cap: Cap, old: Group | None, new: Group | None) -> None:
    """A group may be changed or deleted like this."""
    if old is None or cap.escalates_everywhere():
        return
    if new is not None:
        # Rules may know a group by its name.
        values = {field.attname: getattr(new, field.attname) for field in write_checks.changed_fields(old, new)}
        stored: QuerySet[Any] = QuerySet(type(old), using=primary()).filter(pk=old.pk)
        _check_rules(cap, members_of(old) if values else [], lambda: stored.update(**values))
        return
    for model in (Grant, Assignment):
        records = realm_isolation.live(model).filter(group=old.pk)
        if _any_elsewhere(cap, records):
            raise accounts.shared_with_other_realms()
        cap.take(list(records))
    if members := members_of(old):
        leave(cap, members, [old.pk])


def change_permissions(cap: Cap, holder: Any, permissions: Collection[Permission], adding: bool) -> None:
    """A user or a group may gain or lose these permissions of Django's, which hold in every realm."""
    if adding:
        cap.give_permissions(permissions)
    elif accounts.unmanaged_realms(cap, members_of(holder) if isinstance(holder, Group) else [holder]):
        raise accounts.shared_with_other_realms()


def members_of(group: Group) -> list[Any]:
    users, link = get_user_model()._base_manager.using(primary()), link_field(get_user_model(), Group)
    return [] if link is None else list(users.filter(**{link.name: group.pk}))


def _any_elsewhere(cap: Cap, records: QuerySet[Any]) -> bool:
    """Whether one of them is on a row of a realm that the principal is not in."""
    elsewhere = realm_isolation.elsewhere(cap.engine, records.model, cap.engine.coverage.realms())
    return cap.engine.prefilter(cap.engine.of(elsewhere), records).exists()


def _link_table() -> tuple[QuerySet[Any], str, str]:
    """The rows that link users to groups, and their columns for the user and for the group."""
    link = link_field(get_user_model(), Group)
    through = link.remote_field.through
    near, far = (through._meta.get_field(name) for name in (link.m2m_field_name(), link.m2m_reverse_field_name()))
    return QuerySet(through, using=primary()), near.attname, far.attname


def _check_rules(cap: Cap, users: Sequence[Any], change: Callable[[], object]) -> None:
    """Rules open nothing new to the users that the principal lacks, and close nothing in a realm of someone else's.

    A rule can read groups in too many ways to be followed, so the change is tried, and undone.
    """
    changing: list[type[Model]] = [_link_table()[0].model, Group] if users else []
    if not users or not (rule_effects.may_read_groups(changing) or accounts.has_derived_flags()):
        return

    @contextmanager
    def tried() -> Iterator[None]:
        with transaction.atomic(using=primary()):
            try:
                # Or the guard that is asking would hear of the trial, and ask again.
                with current.unrestricted():
                    change()
            except IntegrityError as error:
                # A link table of the project's own may need values that are not known here.
                raise exceeded(ESCALATE) from error
            yield
            transaction.set_rollback(True, using=primary())

    for user in users:
        unmanaged = accounts.unmanaged_realms(cap, [user])
        flags = accounts.flags_of(_stored(user))
        with tried():
            # The same holdings on both sides, since those have a cap of their own.
            found, flags_then = accounts.with_and_without_grants(user), accounts.flags_of(_stored(user))
        accounts.check_flags(cap, user, flags, flags_then)
        for held in found:
            now, then = State(partial(_engine, user, held)), State(partial(_engine, user, held), tried)
            if gain := first_gain(now, then, cap.rows_held(user), changing):
                raise exceeded(gain.action, gain.field, gain.policy)
            # A public row is held by the principal too, but it is its realm's to say who gets it by other means.
            for old, new, realms in [(then, now, unmanaged), (now, then, unmanaged - cap.engine.coverage.realms())]:
                if realms and first_gain(old, new, partial(_outside, cap.engine, realms), changing):
                    raise accounts.shared_with_other_realms()


def _stored(user: Any) -> Any:
    """The user as the primary database has them at this moment."""
    groups = Prefetch(link_field(type(user), Group).name, Group.objects.using(primary()))
    return type(user)._base_manager.using(primary()).prefetch_related(groups).get(pk=user.pk)


def _engine(user: Any, held: Holdings) -> Engine:
    return accounts.engine_for(_stored(user), held)


def _outside(engine: Engine, realms: Collection[int], question: Question) -> list[Any]:
    hops = question.policy.realm
    return [(engine, TRUE if hops is None else negate(engine.coverage.follow(hops, keys(Realm._meta.pk, realms))))]

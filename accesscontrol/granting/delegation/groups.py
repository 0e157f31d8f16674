"""Applies the delegation cap to groups, their members, and Django's own permissions.

A member has what the group holds, and what rules give its members. Each `check_` function raises `AccessDenied` unless
the principal may make the change.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import IntegrityError, transaction
from django.db.models import Model, Prefetch, QuerySet

from accesscontrol import current, internals
from accesscontrol.engine import write_checks
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.loading import Holdings
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.plan.nodes import Node, negate
from accesscontrol.engine.principal import RealmKey
from accesscontrol.granting import record_targets
from accesscontrol.granting.delegation import realm_isolation, rule_inputs, user_accounts
from accesscontrol.granting.delegation.access_gained import Question, State, first_gain
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.granting.delegation.scope_and_expiry import cap_exceeded
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import primary_database
from accesscontrol.policy.named_permissions import ESCALATE


def check_join(cap: Cap, user: Model, groups: Sequence[int], values: Mapping[str, Any] | None = None) -> None:
    """Check that the user may be put in these groups. `values` are for the other columns of a through model."""
    if cap.escalates_everywhere():
        return
    # What a group holds in any other realm is capped when the user is let into that realm.
    realms = user_accounts.realms_of_users([user])
    cap.check_give_groups(groups, realms, to_self=cap.is_own(user))
    if unmanaged := user_accounts.unmanaged_realms(cap, [user]):
        for model in (Grant, Assignment):
            records = realm_isolation.within(
                cap.engine, realm_isolation.live(model).filter(group__in=groups), unmanaged
            )
            if _any_elsewhere(cap, records) or any(
                cap.can_reduce_access(similar[0]) for similar in record_targets.group_similar(records)
            ):
                raise user_accounts.shared_with_other_realms()
    through, user_column, group_column = _link_table()

    def change() -> None:
        present = set(through.filter(**{user_column: user.pk}).values_list(group_column, flat=True))
        through.bulk_create(
            through.model(**{**(values or {}), user_column: user.pk, group_column: key})
            for key in set(groups) - present
        )

    _check_rules(cap, [user] if user.pk else [], change)


def check_leave(cap: Cap, users: Sequence[Model], groups: Sequence[int]) -> None:
    """Check that the users may be taken out of these groups."""
    if cap.escalates_everywhere():
        return
    realms, unmanaged = user_accounts.realms_of_users(users), user_accounts.unmanaged_realms(cap, users)
    if unmanaged and Permission.objects.using(primary_database()).filter(group__in=groups).exists():
        raise user_accounts.shared_with_other_realms()
    for model in (Grant, Assignment):
        records = realm_isolation.live(model).filter(group__in=groups)
        if unmanaged and realm_isolation.within(cap.engine, records, unmanaged).exists():
            raise user_accounts.shared_with_other_realms()
        cap.check_take(list(realm_isolation.within(cap.engine, records, realms)))
    through, user_column, group_column = _link_table()
    links = through.filter(**{f"{group_column}__in": groups})
    # Several users leave only when the group itself goes.
    gone = links.filter(**{user_column: users[0].pk}) if len(users) == 1 else links
    _check_rules(cap, users, lambda: internals.delete_without_signals(gone))


def check_group(cap: Cap, old: Group | None, new: Group | None) -> None:
    """Check that a group may be changed, or deleted (`new` is None)."""
    if old is None or cap.escalates_everywhere():
        return
    if new is not None:
        # Rules may refer to a group by its name.
        values = {field.attname: getattr(new, field.attname) for field in write_checks.changed_fields(old, new)}
        stored: QuerySet[Group] = QuerySet(type(old), using=primary_database()).filter(pk=old.pk)
        _check_rules(cap, members_of(old) if values else [], lambda: stored.update(**values))
        return
    for model in (Grant, Assignment):
        records = realm_isolation.live(model).filter(group=old.pk)
        if _any_elsewhere(cap, records):
            raise user_accounts.shared_with_other_realms()
        cap.check_take(list(records))
    if members := members_of(old):
        check_leave(cap, members, [old.pk])


def check_permissions(cap: Cap, holder: Model, permissions: Collection[Permission], adding: bool) -> None:
    """Check that a user or a group may gain or lose these Django permissions, which apply in every realm."""
    if adding:
        cap.check_give_permissions(permissions)
    elif user_accounts.unmanaged_realms(cap, members_of(holder) if isinstance(holder, Group) else [holder]):
        raise user_accounts.shared_with_other_realms()


def members_of(group: Group) -> list[Model]:
    users, link = get_user_model()._base_manager.using(primary_database()), link_field(get_user_model(), Group)
    return [] if link is None else list(users.filter(**{link.name: group.pk}))


def _any_elsewhere(cap: Cap, records: QuerySet[Model]) -> bool:
    """Whether one of the records is on a row of a realm that the principal is not in."""
    elsewhere = realm_isolation.elsewhere(cap.engine, records.model, cap.engine.coverage.realms())
    return not cap.runs_the_site and cap.engine.prefilter(cap.engine.plan_from_node(elsewhere), records).exists()


def _link_table() -> tuple[QuerySet[Any], str, str]:
    """Return the rows that link users to groups, and the names of their user and group columns."""
    link = link_field(get_user_model(), Group)
    through = link.remote_field.through
    user_column, group_column = (
        through._meta.get_field(name) for name in (link.m2m_field_name(), link.m2m_reverse_field_name())
    )
    return QuerySet(through, using=primary_database()), user_column.attname, group_column.attname


def _check_rules(cap: Cap, users: Sequence[Model], change: Callable[[], object]) -> None:
    """Check what rules would give the users after `change`, and what they would take away.

    The users may gain nothing that the principal lacks, and lose nothing in a realm that the principal does not manage.
    A rule can read groups in too many ways to analyse, so the change is made and then rolled back.
    """
    if not users:
        return
    through, _, _ = _link_table()
    changing: list[type[Model]] = [through.model, *(each for each in apps.get_models() if issubclass(each, Group))]
    groups_matter = rule_inputs.may_read_groups(changing) or user_accounts.has_derived_flags()
    if not groups_matter:
        return

    @contextmanager
    def with_change() -> Iterator[None]:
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

    for user in users:
        unmanaged = user_accounts.unmanaged_realms(cap, [user])
        flags = user_accounts.flags_of(_reload(user))
        with with_change():
            # The same holdings on both sides, since grants and assignments are checked separately.
            found, flags_then = user_accounts.with_and_without_grants(user), user_accounts.flags_of(_reload(user))
        user_accounts.check_flags(cap, user, flags, flags_then)
        for held in found:
            now, then = State(partial(_engine, user, held)), State(partial(_engine, user, held), with_change)
            if gain := first_gain(now, then, cap.rows_held(user), changing):
                raise cap_exceeded(gain.action, gain.field, gain.policy)
            # The principal holds a public row too, but only its realm may decide who gets it by other means.
            for old, new, realms in [(then, now, unmanaged), (now, then, unmanaged - cap.engine.coverage.realms())]:
                if realms and first_gain(old, new, partial(_rows_outside, cap.engine, realms), changing):
                    raise user_accounts.shared_with_other_realms()


def _reload(user: Model) -> Model:
    """Reload the user, with their groups, from the primary database."""
    link = link_field(type(user), Group)
    groups = Prefetch(link.name, link.related_model._default_manager.using(primary_database()))
    return type(user)._base_manager.using(primary_database()).prefetch_related(groups).get(pk=user.pk)


def _engine(user: Model, held: Holdings) -> Engine:
    return user_accounts.engine_for(_reload(user), held)


def _rows_outside(engine: Engine, realms: Collection[RealmKey], question: Question) -> list[tuple[Engine, Node]]:
    """Exempt from `first_gain` the rows that are in none of these realms."""
    return [(engine, negate(realm_isolation.in_realms(engine, question.policy, realms)))]

"""The pairs of rows and users that a rule holds for at other times, and what it reads."""

from datetime import timedelta

import pytest
from django.db.models import F
from django.utils import timezone

from accesscontrol import access, grant, me, now, where
from accesscontrol.engine import member_writes
from accesscontrol.engine.members.pairs import pairs, possible_pairs, user_column_in
from accesscontrol.policy.members import MemberRule, reads_of
from accesscontrol.policy.registry import registry
from tests.app.models import Binder, Company, Seat, Squad

Link = Squad.users.through


def rule_of(model, rule):
    return MemberRule(registry.get(model), rule, "role")


def test_pairs_at_another_time_and_at_any(t):
    source, day = rule_of(Company, where(seats__user=me, seats__ends__gt=now)), timedelta(days=1)
    Seat.objects.filter(user=t.zoe).update(ends=timezone.now() + day)
    assert pairs(source, None) == {(t.zeta.pk, t.zoe.pk)}
    assert pairs(source, None, moment=timezone.now() + 2 * day) == set()
    assert len(pairs(source, None, timeless=True)) == 3


def test_possible_pairs_take_any_claim_to_match(t):
    assert len(possible_pairs(rule_of(Company, where(seats__user=me, seats__level=me.claims.level)))) == 3
    assert possible_pairs(rule_of(Company, where(name=me.claims.name))) == {(t.acme.pk, None), (t.zeta.pk, None)}


@pytest.mark.parametrize(
    ("model", "rule", "table", "name"),
    [
        (Company, where(seats__user=me, seats__active=True, seats__ends__gt=now), Seat, "user"),
        (Squad, where(users=me), Link, "user"),
        (Company, where(seats__user=me) & ~where(seats__level="frozen"), Seat, None),
        (Company, where(seats__user=me, name=me.last_name), Seat, None),
        (Company, where(seats__user=me, seats__level=F("name")), Seat, None),
        (Binder, where(owner=me), Binder, None),
    ],
)
def test_the_column_that_names_the_only_user_whom_a_row_matters_to(team_policies, model, rule, table, name):
    assert getattr(user_column_in(rule_of(model, rule), table), "name", None) == name


@pytest.mark.parametrize(
    ("rule", "column"),
    [
        (where(name=me.profile.department), "app.Profile.department"),
        (where(pk__in=me.squads), "app.Squad.name"),
        (where(name=me.profile.unknown), None),
        (where(pk__in=me.squads.all), None),
    ],
)
def test_what_is_read_along_the_relations_of_the_user(team_policies, rule, column):
    reads = reads_of(rule_of(Squad, rule))
    assert reads is None if column is None else column in {str(each.column) for each in reads if each.from_user}


def test_a_save_that_changes_no_member_is_not_judged(t):
    grant(t.ann, ["view", "change"], on=Binder)
    judged = []

    def note(change, **kwargs):
        judged.append({each.user for each in change.gained})

    member_writes.members_changing.connect(note)
    t.ann.is_superuser = True
    for owner in (None, t.ben):
        t.top.owner = owner
        access(t.ann).save(t.top)
    assert judged == [{t.ben.pk}]

"""10,000 teams in chains that are 50 deep, one of them a cycle, and a user who is in 500 of them."""

import pytest
from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.db import connection

from accesscontrol import access, enforced, who
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.policy.registry import registry
from tests.app.models import Binder, Sheet, Squad

# Measuring would make it several times slower.
pytestmark = pytest.mark.no_cover

TEAMS, DEPTH, FIRST = 10_000, 50, 1_000
#: Ann's own teams: in the middle of the cycle, at the foot of the next chain, and three times in each of 166 others.
ANNS = [20, 99, *(chain * DEPTH + depth for chain in range(2, 168) for depth in (3, 10, 24))]
THROUGH_SUBTEAMS = {*range(100), *(number for number in range(100, 168 * DEPTH) if number % DEPTH <= 24)}
#: The teams that hold something: a grant on the sheet of their number, or a role on its binder.
GRANTED, ASSIGNED = range(0, TEAMS, 14), range(7, TEAMS, 14)


@pytest.fixture
def many(t):
    """Each team is directly below the one before it, but for the first of a chain. The first chain is the cycle."""
    Squad.objects.bulk_create(
        Squad(FIRST + number, company=t.acme, parent_id=FIRST + number - 1 if number % DEPTH else None)
        for number in range(TEAMS)
    )
    Squad.objects.filter(pk=FIRST).update(parent=FIRST + DEPTH - 1)
    t.ann.squads.add(*(FIRST + number for number in ANNS))
    t.ben.squads.add(FIRST + 99)
    t.zoe.squads.add(FIRST + 99)
    Binder.objects.bulk_create(Binder(FIRST + number, company=t.acme) for number in ASSIGNED)
    Sheet.objects.bulk_create(
        Sheet(FIRST + number, binder_id=FIRST + number if number in ASSIGNED else t.top.pk)
        for number in (*GRANTED, *ASSIGNED)
    )
    squad, binder, sheet = (ContentType.objects.get_for_model(model) for model in (Squad, Binder, Sheet))

    def records(model, numbers, **values):
        keys = (FIRST + number for number in numbers)
        model.objects.bulk_create(model(team_type=squad, team_key=str(key), key_int=key, **values) for key in keys)

    records(Grant, GRANTED, content_type=sheet, mask=registry.get(Sheet).bit("view"))
    records(Assignment, ASSIGNED, content_type=binder, role=Role.objects.get(slug="reader"))
    return t


def numbers(rows):
    return {key - FIRST for key in rows.values_list("pk", flat=True)}


def test_every_way_of_asking_is_right_and_takes_few_queries(many, configure, django_assert_max_num_queries):
    expected, sheets = THROUGH_SUBTEAMS & {*GRANTED, *ASSIGNED}, Sheet.objects.in_bulk()
    assert len(ANNS) == 500
    assert min(len(expected & {*GRANTED}), len(expected & {*ASSIGNED})) > 200
    for limit in (1_000, 200):
        configure(INLINE_LIMIT=limit)
        ann = User.objects.get(pk=many.ann.pk)
        with django_assert_max_num_queries(4 if connection.vendor == "mysql" else 3):
            assert access(ann).can("view", sheets[FIRST + 49])
        with django_assert_max_num_queries(1):
            assert not access(ann).can("view", sheets[FIRST + 126])
        with django_assert_max_num_queries(3):
            assert numbers(access(ann).filter("view", Sheet)) == expected
        with django_assert_max_num_queries(1), enforced(ann):
            assert numbers(Sheet.objects.all()) == expected
    with django_assert_max_num_queries(15):
        assert access(ann).explain("view", sheets[FIRST + 49])
    with django_assert_max_num_queries(3 * 25):
        # Zoe has no seat in the company.
        assert set(who("view", sheets[FIRST + 56])) == {many.ann, many.ben}
        assert set(who("view", sheets[FIRST + 49])) == {many.ann}
        assert numbers(who("view", sheets[FIRST + 49], holders=Squad)) == set(range(DEPTH))
    Squad.objects.filter(pk=FIRST).update(parent=None)
    assert numbers(access(ann).filter("view", Sheet)) == expected - set(range(21, DEPTH))

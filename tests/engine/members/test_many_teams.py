"""10,000 teams in chains that are 50 deep, one of them a cycle, and a user who is in 500 of them."""

import pytest
from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.db import connection

from accesscontrol import access, enforced, who
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.policy.registry import registry
from tests.app.models import Binder, Sheet, Squad

TEAMS, DEPTH, FIRST = 10_000, 50, 1_000
#: In the middle of the cycle, at the foot of the next chain, and three times in each of 166 others.
ANNS = [20, 99, *(chain * DEPTH + depth for chain in range(2, 168) for depth in (3, 10, 24))]
THROUGH_SUBTEAMS = {*range(100), *(number for number in range(100, 168 * DEPTH) if number % DEPTH <= 24)}
#: The teams that hold something: a grant on the sheet of their number, or a role on its binder.
GRANTED, ASSIGNED = range(0, TEAMS, 14), range(7, TEAMS, 14)


@pytest.fixture
def many(t):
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
    if connection.vendor != "mysql":
        # There it would end the test's transaction.
        connection.cursor().execute("ANALYZE")
    return t


def numbers(rows):
    return {key - FIRST for key in rows.values_list("pk", flat=True)}


def test_every_way_of_asking_is_right_and_takes_few_queries(many, configure, django_assert_max_num_queries):
    import time
    from django.test.utils import CaptureQueriesContext
    from contextlib import contextmanager
    @contextmanager
    def django_assert_max_num_queries(n):
        t0=time.process_time(); t1=time.time()
        with CaptureQueriesContext(connection) as c:
            yield
        print(f"\n## line {__import__('sys')._getframe(2).f_lineno} cpu {time.process_time()-t0:.3f} wall {time.time()-t1:.3f} n={len(c)}", [(q["time"], len(q["sql"])) for q in c][:24])
        for q in c:
            if float(q["time"])>0.06: open(f"/tmp/ref_slow_{connection.vendor}.sql","a").write(q["time"]+" "+q["sql"]+"\n"+"\n".join(str(r)[:200] for r in plan(q["sql"]))+"\n\n")
    def plan(sql):
        cur=connection.cursor()
        try: cur.execute({"sqlite":"EXPLAIN QUERY PLAN ","mysql":"ANALYZE ","postgresql":"EXPLAIN ANALYZE "}[connection.vendor]+sql); return cur.fetchall()
        except Exception as e: return [e]
    expected = THROUGH_SUBTEAMS & {*GRANTED, *ASSIGNED}
    assert len(ANNS) == 500 and len(expected & {*GRANTED}) > 200 < len(expected & {*ASSIGNED})
    sheets = list(Sheet.objects.filter(pk__gte=FIRST).order_by("pk"))
    for limit in (200, 1_000):
        configure(INLINE_LIMIT=limit)
        ann = User.objects.get(pk=many.ann.pk)
        with django_assert_max_num_queries(4):
            assert access(ann).can("view", sheets[7])
        with django_assert_max_num_queries(4):
            assert not access(ann).can("view", sheets[-1])
        with django_assert_max_num_queries(4):
            assert numbers(access(ann).filter("view", Sheet)) == expected
        with django_assert_max_num_queries(4):
            allowed = access(ann).actions_for(sheets[:50])
        assert {key - FIRST for key in allowed if allowed[key]["view"]} == {each for each in expected if each < 350}
        with django_assert_max_num_queries(4), enforced(ann):
            assert numbers(Sheet.objects.all()) == expected
        with django_assert_max_num_queries(4):
            assert access(ann).explain("view", sheets[7])
    # Zoe has no seat in the company.
    for sheet, users, teams in [(7, {many.ann}, range(50)), (8, {many.ann, many.ben}, range(56, 100))]:
        with django_assert_max_num_queries(25):
            assert set(who("view", sheets[sheet])) == users
        with django_assert_max_num_queries(25):
            assert numbers(who("view", sheets[sheet], holders=Squad)) == set(teams)
    Squad.objects.filter(pk=FIRST).update(parent=None)
    assert numbers(access(ann).filter("view", Sheet)) == expected - set(range(21, 50))

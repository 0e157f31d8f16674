"""Each lookup of django.contrib.postgres means in a check, and in a list, what it means in `filter()`."""

from copy import copy
from datetime import UTC, date, datetime
from decimal import Decimal
from types import SimpleNamespace
from uuid import UUID

import pytest
from django.apps import apps
from django.core.management import call_command
from django.db import DatabaseError, connection
from django.db.models import F, Q

import accesscontrol as ac
from tests.packages import running

DAYS = [date(2020, month, 1) for month in range(1, 13)]
TIMES = [datetime(2020, month, 1, tzinfo=UTC) for month in range(1, 13)]


def set_up(database, server_side_binding):
    running.start(
        ["catalog"],
        DATABASES={"default": {**database, "OPTIONS": {"server_side_binding": server_side_binding}}},
        INSTALLED_APPS=[*running.BASE_APPS, "django.contrib.postgres", "tests.packages.catalog"],
    )
    from django.contrib.postgres.search import SearchVector
    from django.contrib.postgres.signals import get_hstore_oids
    from psycopg.types.range import Range

    with connection.cursor() as cursor:
        for extension in ("hstore", "pg_trgm", "unaccent"):
            cursor.execute(f"CREATE EXTENSION {extension}")
    get_hstore_oids.cache_clear()
    connection.close()
    call_command("migrate", verbosity=0)
    books = apps.get_model("catalog.Book").objects
    first = books.create(
        title="Café cats", summary="The cats sat", pages=5, volume=1, copies=5, weight=1.5, price="9.50",
        printed=DAYS[1], added=TIMES[1], ages=(3, 8), serials=(1, 2**40), prices=(Decimal("1.5"), Decimal(10)),
        season=(DAYS[0], DAYS[3]), loan=(TIMES[0], TIMES[3]), tags=["a", "b"], ratings=[1, None, 5], grid=[[1], [2]],
        codes=[UUID(int=1)], notes=[{"a": 1}], labels={"team": "red", "x": None}, data={"tags": ["a"], "n": 1},
    )  # fmt: skip
    books.create(
        title="Dogs", summary="A dog ran", pages=500, volume=20, copies=2**40, weight=20, price="100",
        printed=DAYS[8], added=TIMES[8], ages=(8, None), serials=(5, 6), prices=(20, 30), season=(DAYS[6], None),
        loan=(TIMES[6], TIMES[9]), tags=["c"], ratings=[100_000], grid=[[3, 4]], codes=[], notes=[],
        labels={"team": "blue"}, data={"tags": ["b"]}, sequel=first,
    )  # fmt: skip
    books.create(ages=Range(empty=True), tags=[], ratings=[], labels={}, data=[1, 2])
    books.create()
    books.exclude(summary=None).update(words=SearchVector("summary", config="english"))
    return SimpleNamespace(books=books, Range=Range, user=apps.get_model("auth.User").objects.create(username="alice"))


def _agree(w, *conditions):
    """Each is a Q, or a pair of a Q with `me` and the same without."""
    from accesscontrol.policy.registry import registry

    wrong = []
    for each in conditions:
        condition, plain = each if isinstance(each, tuple) else (each, each)
        rules = {"view": ac.where(condition), "change": ~ac.where(condition)}
        registry.put(w.books.model, type("BookPolicy", (ac.Policy,), {"rules": rules}))
        mine, rows, expected = ac.access(w.user), set(w.books.all()), set(w.books.filter(plain))
        assert set() < expected < rows, f"{plain} tells no rows apart"
        try:
            batch = mine.actions_for(rows)
            for action, right in [("view", expected), ("change", rows - expected)]:
                found = {
                    "list": set(mine.filter(action, w.books)),
                    "batch": {row for row in rows if batch[row.pk][action]},
                    "check": {row for row in rows if ac.access(copy(w.user)).can(action, row)},
                }
                wrong += [f"{condition}: {action} by {way}" for way, got in found.items() if got != right]
        except DatabaseError as error:
            wrong.append(f"{condition}: {error}")
    assert not wrong, "\n".join(wrong)


def check_a_value_within_a_range(w):
    _agree(
        w, Q(pages__contained_by=w.Range(1, 10)), Q(volume__contained_by=w.Range(1, 2)),
        Q(copies__contained_by=w.Range(1, 10)), Q(weight__contained_by=w.Range(1, 2)),
        Q(pk__contained_by=w.Range(1, 2)), Q(price__contained_by=w.Range(Decimal(9), Decimal(10))),
        Q(printed__contained_by=w.Range(*DAYS[0:3:2])), Q(added__contained_by=w.Range(*TIMES[0:3:2])),
        Q(sequel__pages__contained_by=w.Range(1, 10)), Q(prequels__pages__contained_by=w.Range(1, None)),
        Q(pages__contained_by=F("ages")),
    )  # fmt: skip


def check_ranges(w):
    _agree(
        w, Q(ages=w.Range(3, 8)), Q(ages=w.Range(3, 7, "[]")), Q(ages=(3, 8)), Q(ages__in=[w.Range(3, 8)]),
        Q(ages__contains=4), Q(ages__contains=w.Range(4, 5)), Q(ages__contains=F("pages")), Q(ages__overlap=(1, 4)),
        Q(ages__contained_by=w.Range(0, 9)), Q(ages__fully_lt=w.Range(9, 10)), Q(ages__fully_gt=w.Range(1, 4)),
        Q(ages__not_lt=w.Range(5, 6)), Q(ages__not_gt=w.Range(5, 9)), Q(ages__adjacent_to=w.Range(1, 3)),
        Q(ages__startswith=3), Q(ages__endswith__gt=3), Q(ages__isempty=True), Q(ages__upper_inf=True),
        Q(ages__lower_inc=True), Q(ages__gt=w.Range(4, 5)), Q(ages__isnull=True), Q(serials__contains=7),
        Q(serials=w.Range(5, 6)), Q(serials__overlap=w.Range(1, 2)), Q(prices__overlap=(1, 2)),
        Q(prices=w.Range(20, 30)), Q(season__contains=DAYS[1]), Q(season__contains=F("added")),
        Q(season=w.Range(DAYS[6], None)), Q(loan__contains=TIMES[1]), Q(loan__overlap=(TIMES[0], TIMES[1])),
        Q(loan__contains=DAYS[1]), Q(pages__gt=F("ages__endswith") - 4),
    )  # fmt: skip


def check_arrays(w):
    _agree(
        w, Q(tags=["a", "b"]), Q(tags=("c",)), Q(tags=[]), Q(tags__in=[["c"], []]), Q(tags__contains=["a"]),
        Q(tags__contained_by=["c", "d"]), Q(tags__overlap=("b", "z")), Q(tags__len=2), Q(tags__0="c"),
        Q(tags__0__iexact="C"), Q(tags__0_1=["a"]), Q(tags__0_2__contains=["b"]), Q(ratings__contains=[5]),
        Q(ratings__overlap=[F("pages"), 7]), Q(ratings__overlap=(F("pages"), 7)), Q(ratings__0__gt=1),
        Q(ratings__1__isnull=False) | Q(tags=["c"]), Q(grid__1__0=2), Q(codes__contains=[UUID(int=1)]),
        Q(notes__0__a=1), Q(notes__len=1), Q(pages=F("ratings__2")), Q(sequel__tags__contains=["a"]),
        Q(tags__overlap=w.books.filter(pages=5).values_list("tags")),
        (Q(tags__overlap={"b", "z"}), Q(tags__overlap=["b", "z"])),
    )  # fmt: skip


def check_hstore_and_json(w):
    _agree(
        w, Q(labels={"team": "blue"}), Q(labels__team="red"), Q(labels__team__contains="e"), Q(labels__has_key="x"),
        Q(labels__contains={"team": "red"}), Q(labels__contained_by={"team": "blue"}),
        Q(labels__has_keys=("team", "x")), Q(labels__has_any_keys=["x"]), Q(labels__keys__overlap=["x"]),
        Q(labels__values__contains=["red"]), Q(data__contains={"n": 1}), Q(data__contained_by=[1, 2, 3]),
        Q(data__tags__contains="a"), Q(data=(1, 2)), Q(data__has_keys=("tags", "n")), Q(data__tags=["b"]),
        Q(data__tags__in=[["a"]]), Q(data__n__range=(0, 2)),
    )  # fmt: skip


def check_text_search(w):
    from django.contrib.postgres.search import SearchQuery

    cat = SearchQuery("cat", config="english")
    _agree(
        w, Q(summary__search="cats"), Q(summary__search=cat), Q(title__search="Dogs"), Q(words=cat), Q(words="dog"),
        Q(words=~cat), Q(words=cat | SearchQuery("bird")), Q(sequel__summary__search=cat),
        Q(title__unaccent="Cafe cats"), Q(title__unaccent__icontains="CAFE"), Q(title__trigram_similar="Dog"),
        Q(summary__trigram_word_similar="cat"), Q(summary__trigram_strict_word_similar="cats"),
        Q(title__unaccent__trigram_similar="cafe cat"),
    )  # fmt: skip


def check_numbers_that_are_too_large_for_their_column(w):
    _agree(w, (Q(pages__in=[5, 2**40]), Q(pages=5)), (Q(volume__range=(2, 2**20)), Q(volume=20)))
    assert ac.access(w.user).can("view", w.books.model(volume=2**19))


def check_values_from_me(w):
    values = {"age": 4, "ages": w.Range(1, 10), "tags": ["a", "z"], "labels": {"team": "red"}, "word": "cats"}
    vars(w.user).update(values)
    lookups = {
        "ages__contains": "age", "pages__contained_by": "ages", "ages__contained_by": "ages", "tags__overlap": "tags",
        "labels__contains": "labels", "summary__search": "word", "words": "word",
    }  # fmt: skip
    _agree(
        w,
        *((Q((lookup, getattr(ac.me, name))), Q((lookup, values[name]))) for lookup, name in lookups.items()),
        (Q(ages__contains=(ac.me.age, 6)), Q(ages__contains=(4, 6))),
        (Q(ratings__overlap=[ac.me.age, 5]), Q(ratings__overlap=[4, 5])),
    )


@pytest.fixture(scope="module", params=[False, True], ids=["bound by the client", "bound by the server"])
def results(request, tmp_path_factory):
    return running.run(__name__, tmp_path_factory.mktemp("postgres"), server_side_binding=request.param)


@running.needs_postgres
@pytest.mark.parametrize("check", running.checks_of(globals()))
def test_with_contrib_postgres(results, check):
    assert results[check] is None, results[check]

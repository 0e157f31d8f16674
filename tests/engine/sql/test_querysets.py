"""What `filter()` returns is an ordinary queryset."""

import pickle

import pytest
from django.apps import apps
from django.db import NotSupportedError, transaction
from django.db.models import Count, Exists, OuterRef, Prefetch, Sum

from accesscontrol import access, assign, grant, granted, predicate, where
from tests.app.models import Doc, Note, Project
from tests.factories import GroupFactory, TagFactory


@pytest.fixture(params=["inlined", "stored", "predicate"])
def visible(request, w, policy, configure):
    """Filters for Alice, who reaches a1 in several ways, a2 in one, and b1 in none."""
    configure(INLINE_LIMIT=0 if request.param == "stored" else 200)
    rule = granted() | where(tags__colour="red") | where(reviewer__is_staff=True)
    policy(Doc, rules={"view": rule | predicate(lambda *args: False) if request.param == "predicate" else rule})
    w.a1.tags.add(*TagFactory.create_batch(2, colour="red"))
    for group in GroupFactory.create_batch(2):
        w.alice.groups.add(group)
        grant(group, "view", on=w.a1)
    assign(w.alice, "viewer", on=w.A)
    return lambda rows=Doc: access(w.alice).filter("view", rows)


def test_a_row_reached_in_many_ways_appears_once(w, visible):
    assert visible().count() == 2
    assert visible().get(name="doc-a1") == w.a1
    assert visible().aggregate(total=Sum("pages")) == {"total": 2}
    assert "DISTINCT" not in str(visible().query)


def test_values_and_grouping_work_before_and_after(w, visible):
    expected = [{"project": w.pA.pk, "n": 2}]
    assert list(visible().values("project").annotate(n=Count("pk"))) == expected
    assert list(visible(Doc.objects.values("project").annotate(n=Count("pk")))) == expected
    assert sorted(visible(Doc.objects.annotate(n=Count("tags"))).values_list("n", flat=True)) == [0, 2]
    assert sorted(visible(Doc.objects.values_list("name", flat=True))) == ["doc-a1", "doc-a2"]


def test_update_and_delete_reach_only_allowed_rows(w, visible):
    assert visible().update(pages=9) == 2
    visible().delete()
    assert list(Doc.objects.values_list("name", "pages")) == [("doc-b1", 1)]


def test_rows_can_be_locked(w, visible):
    with transaction.atomic():
        assert set(visible().select_for_update()) == set(visible(Doc.objects.select_for_update())) == {w.a1, w.a2}


def test_it_works_as_a_subquery(w, visible):
    notes = [Note.objects.create(doc=doc) for doc in (w.a1, w.b1)]
    assert list(Note.objects.filter(doc__in=visible())) == notes[:1]
    assert list(Doc.objects.exclude(pk__in=visible())) == [w.b1]
    assert list(Project.objects.filter(Exists(visible().filter(project=OuterRef("pk"))))) == [w.pA]
    assert Project.objects.prefetch_related(Prefetch("docs", visible(), "seen")).get(pk=w.pB.pk).seen == []


def test_it_combines_with_other_querysets(w, visible):
    others = Doc.objects.filter(name__endswith="1")
    assert set(visible() & others) == {w.a1}
    assert set(visible() | others) == set(visible().union(others)) == {w.a1, w.a2, w.b1}


def test_a_queryset_that_was_widened_is_filtered_again(w, visible):
    assert set(visible(visible() | Doc.objects.filter(name="doc-b1"))) == {w.a1, w.a2}
    assert set(visible(visible() | Doc.objects.all())) == {w.a1, w.a2}
    with pytest.raises(NotSupportedError):
        visible(visible().union(Doc.objects.all()))


def test_filtering_twice_adds_nothing(visible):
    assert str(visible(visible()).query).count("SELECT") == str(visible().query).count("SELECT")


def test_it_can_be_pickled(w, visible):
    assert set(pickle.loads(pickle.dumps(visible())).all()) == {w.a1, w.a2}


def test_an_annotation_cannot_stand_in_for_a_column(w, either_size):
    assign(w.alice, "editor", on=w.pA)
    rows = Doc.objects.values("name").annotate(project_id=Count("pk") * w.pA.pk)
    assert {row["name"] for row in access(w.alice).filter("change", rows)} == {"doc-a1", "doc-a2"}


def test_a_query_cache_is_kept_from_what_it_cannot_follow(w, policy, monkeypatch):
    """django-cachalot goes by the types of the parameters. tests/packages has the real one."""

    def cachable(action):
        rows = access(w.alice).filter(action, Doc)
        assert list(rows) == [w.a1]
        return all(type(each) in (int, str) for each in rows.query.sql_with_params()[1])

    monkeypatch.setattr(apps, "is_installed", lambda name: True)
    policy(Doc, rules={"view": where(name="doc-a1"), "change": where(name="doc-a1", project__name="project-A")})
    assert (cachable("view"), cachable("change")) == (True, False)

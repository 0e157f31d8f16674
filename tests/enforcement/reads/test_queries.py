"""What queries answer under `enforced()`."""

from decimal import Decimal

import pytest
from django.db import connection
from django.db.models import Count, Exists, F, FilteredRelation, Max, OuterRef, Prefetch, Q, Subquery, Sum, Window
from django.db.models.functions import Length, RowNumber

from accesscontrol import (
    FieldContext,
    TooManyCandidates,
    access,
    acting_as,
    constraint,
    enforced,
    grant,
    granted,
    predicate,
    unrestricted,
    who,
)
from tests.app.models import Doc, DocProxy, Invoice, Labelling, Memo, Note, Org, Product, Project, Tag
from tests.enforcement.support import names

docs = Doc.objects.order_by("name")

ANSWERS = {
    "manager": (lambda w: names(docs.all()), ["doc-a1", "doc-a2"]),
    "base manager": (lambda w: Doc._base_manager.count(), 2),
    "proxy": (lambda w: DocProxy.objects.count(), 2),
    "related manager": (lambda w: names(w.pB.docs.all()), []),
    "exists": (lambda w: docs.filter(name="doc-b1").exists(), False),
    "in_bulk": (lambda w: len(docs.in_bulk([w.a1.pk, w.b1.pk])), 1),
    "iterator": (lambda w: [doc.secret for doc in docs.iterator()], ["secret-a1", None]),
    "values": (lambda w: list(docs.values_list("secret", flat=True)), ["secret-a1", None]),
    "filter on a hidden field": (lambda w: names(docs.filter(secret__startswith="secret")), ["doc-a1"]),
    "exclude on a hidden field": (lambda w: names(docs.exclude(secret__startswith="secret")), ["doc-a2"]),
    "exclude on a subquery that finds nothing": (
        lambda w: names(docs.annotate(x=Subquery(docs.filter(secret="none").values("pages"))).exclude(x=1)),
        [],
    ),
    "exclude on a hidden field, around a window": (
        lambda w: names(docs.annotate(n=Window(RowNumber())).filter(Q(n=9) | ~Q(secret="secret-a1"))),
        ["doc-a2"],
    ),
    "exclude on a hidden field, in an aggregate of a slice": (
        lambda w: docs[:5].aggregate(n=Count("pk", filter=~Q(secret="secret-a1"))),
        {"n": 1},
    ),
    "isnull": (lambda w: names(docs.filter(secret__isnull=True)), ["doc-a2"]),
    "ordering": (lambda w: docs.order_by(F("secret").desc(nulls_last=True))[0].name, "doc-a1"),
    "aggregate": (lambda w: docs.aggregate(n=Count("secret"), top=Max("secret")), {"n": 1, "top": "secret-a1"}),
    "aggregate of a slice": (lambda w: docs[:5].aggregate(n=Sum(Length("secret"))), {"n": 9}),
    "grouping": (lambda w: set(Doc.objects.values_list("secret").annotate(Count("pk"))), {("secret-a1", 1), (None, 1)}),
    "having": (
        lambda w: list(docs.values_list("name").annotate(n=Count("tags")).filter(Q(n=9) | Q(secret__gt=""))),
        [("doc-a1", 1)],
    ),
    "distinct": (lambda w: docs.order_by().values("secret").distinct().count(), 2),
    "count of links": (lambda w: [doc.n for doc in docs.annotate(n=Count("tags"))], [1, 1]),
    "count of links, backwards": (lambda w: Tag.objects.annotate(n=Count("docs")).get().n, 2),
    "link table": (lambda w: Doc.tags.through.objects.count(), 2),
    "filter by a hidden link": (lambda w: names(docs.filter(tags=w.closed.pk)), []),
    "exclude by a hidden link": (lambda w: names(docs.exclude(tags=w.closed.pk)), ["doc-a1", "doc-a2"]),
    "values across links": (lambda w: list(docs.values_list("tags__name", flat=True)), ["open", "open"]),
    "join to a hidden parent": (lambda w: list(docs.values_list("project__org__name", flat=True)), [None, None]),
    "exclude by a hidden parent": (lambda w: docs.exclude(project__org__name="org-A").count(), 2),
    "order by a hidden parent": (lambda w: docs.order_by("project__org__name").count(), 2),
    "from a model without a policy": (lambda w: list(Note.objects.values_list("doc__name", flat=True)), [None]),
    "subquery": (lambda w: Note.objects.filter(doc__in=Doc.objects.all()).count(), 0),
    "exists subquery": (lambda w: Note.objects.filter(Exists(docs.filter(pk=OuterRef("doc")))).count(), 0),
    "outer reference": (
        lambda w: [d.x for d in docs.annotate(x=Subquery(Tag.objects.annotate(s=OuterRef("secret")).values("s")[:1]))],
        ["secret-a1", None],
    ),
    "union": (
        lambda w: set(Doc.objects.values_list("secret").union(Tag.objects.values_list("name"))),
        {("secret-a1",), (None,), ("open",)},
    ),
    "union of instances": (
        lambda w: [d.secret for d in Doc.objects.union(Doc.objects.all()).order_by("name")],
        ["secret-a1", None],
    ),
    "window": (lambda w: docs.annotate(n=Window(RowNumber(), order_by="-name")).get(n=1).secret, None),
    "prefetch": (lambda w: [names(d.tags.all()) for d in docs.prefetch_related("tags")], [["open"], ["open"]]),
    "sliced prefetch": (
        lambda w: [d.secret for d in Project.objects.prefetch_related(Prefetch("docs", docs[:5], "some")).get().some],
        ["secret-a1", None],
    ),
    "filtered relation": (
        lambda w: Project.objects.annotate(r=FilteredRelation("docs", condition=Q(docs__secret__gt=""))).aggregate(
            n=Count("r")
        ),
        {"n": 1},
    ),
    "for update": (
        lambda w: [d.project.org for d in docs.select_related("project__org").select_for_update()],
        [None, None],
    ),
}


@pytest.mark.parametrize("case", ANSWERS)
def test_a_query_sees_only_what_is_visible(e, case):
    ask, expected = ANSWERS[case]
    Note.objects.create(name="note", doc=e.b1)
    with enforced(e.alice):
        assert ask(e) == expected


def test_a_queryset_is_judged_when_it_runs_by_the_principal_of_that_moment(e):
    with enforced(e.alice):
        rows = Doc.objects.all()
        with acting_as(e.bob):
            assert rows.count() == 0
        with unrestricted():
            assert rows.count() == 3
        assert rows.count() == 2
        grant(e.alice, "view", on=e.b1)
        assert rows.count() == 3
    with enforced(None):
        assert rows.count() == 0
    assert rows.count() == 3


def test_a_realm_confines_and_a_visitor_sees_what_is_public(shops):
    shops.south.members.add(shops.alice)
    grant(shops.alice, "view", on=Product)
    with enforced(shops.alice, realm=shops.north):
        assert names(Product.objects.all()) == ["advert", "product-north"]
        for inner in (acting_as, enforced):
            with inner(shops.alice):
                assert names(Product.objects.all()) == ["advert", "product-north"]
        with enforced(shops.alice, realm=shops.south):
            assert names(Product.objects.all()) == ["advert", "product-south"]
    with enforced(None):
        assert list(Product.objects.values_list("name", "cost")) == [("advert", None)]


def test_a_multi_table_child_has_the_answers_of_its_parent(e):
    seen, _unseen = (Memo.objects.create(name=name, project=e.pA, secret="s") for name in ("seen", "unseen"))
    grant(e.alice, "view", on=seen)
    with enforced(e.alice):
        assert list(Memo.objects.values_list("name", "secret")) == [("seen", None)]
        assert Memo.objects.values("urgent").count() == 1
        assert Doc.objects.select_related("memo").get(name="seen").memo.secret is None


def test_a_protected_foreign_key_or_link_leads_nowhere(e, policy):
    policy(Doc, protected_fields=["project", "tags"])
    grant(e.alice, "view", on=e.a1, fields=["project", "tags"])
    with enforced(e.alice):
        assert list(docs.values_list("project__name", "tags__name")) == [("project-A", "open"), (None, None)]
        assert Project.objects.annotate(n=Count("docs")).get().n == 1
        assert names(e.pA.docs.all()) == names(e.open.docs.all()) == ["doc-a1"]
        assert [doc.project for doc in docs.all()] == [e.pA, None]


def test_a_through_models_own_policy_counts(books, e, policy):
    policy(Labelling)
    links = [Labelling.objects.create(invoice=books.mine, tag=tag) for tag in (e.open, e.closed, e.open)]
    grant(e.alice, "view", on=links[:2])
    with enforced(e.alice):
        assert names(books.mine.labels.all()) == ["open"]
        assert Invoice.objects.annotate(n=Count("labels")).get().n == 1
        assert Labelling.objects.count() == 2


def test_a_masked_decimal_still_compares_as_a_number(books):
    grant(books.alice, "view", on=books.theirs)
    grant(books.alice, "view", on=books.theirs, fields=["discount"])
    with enforced(books.alice):
        assert Invoice.objects.get(discount__gt=Decimal("2.4"), discount__lt=10).discount == Decimal("2.50")


def test_a_constraint_can_hide_any_field(e, declarations):
    constraint(FieldContext)(lambda context: context.deny() if context.field == "pages" else None)
    with enforced(e.alice):
        assert docs.only("name")[0].pages is docs[0].pages is docs.aggregate(n=Sum("pages"))["n"] is None


def test_a_related_manager_asks_a_predicate_about_its_own_row_alone(e, policy, configure):
    policy(Doc, require={"view": predicate(lambda principal, row: row.name != "doc-a2")})
    with enforced(e.alice):
        assert not Tag.objects.filter(docs__isnull=True).exists()
        configure(PREDICATE_LIMIT=1)
        assert (names(e.a1.tags.all()), names(e.a2.tags.all())) == (["open"], [])


def test_a_join_asks_a_predicate_about_the_rows_that_plain_filters_leave(e, policy, configure):
    policy(Doc, require={"view": predicate(lambda principal, row: row.name != "doc-a2")})
    configure(PREDICATE_LIMIT=1)
    with enforced(e.alice):
        found = [names(Project.objects.filter(docs__name=name)) for name in ("doc-a1", "doc-a2")]
        assert found == [["project-A"], []]
        either = Q(docs__name="doc-a1") | Q(name="x")
        for too_many in (Q(docs__secret="secret-a1"), Q(docs__owner__isnull=True), either):
            with pytest.raises(TooManyCandidates):
                list(Project.objects.filter(too_many))


def test_a_predicate_is_exact_and_sees_the_whole_row(e, policy, configure):
    seen = predicate(
        lambda principal, doc: doc.project.org.name == "org-A" and len(doc.tags.all()) == 2 and doc.secret < "secret-a2"
    )
    policy(Doc, rules={"view": granted() & seen})
    with enforced(e.alice):
        assert names(docs.all()) == ["doc-a1"]
        assert Project.objects.annotate(n=Count("docs")).get().n == 1
        doc = docs.prefetch_related("tags").select_related("project__org").get()
        assert access(e.alice).can("view", doc) and doc.project.org is None
        configure(PREDICATE_LIMIT=1)
        assert docs.get(pk=e.a1.pk) == e.a1
        for too_many in (docs.all(), docs.filter(secret="secret-a1")):
            with pytest.raises(TooManyCandidates):
                list(too_many)


def test_the_engine_answers_as_it_does_without_enforcement(e, policy):
    from accesscontrol import where

    policy(Doc, rules={"change": where(secret="secret-a2", project__org__name="org-A")})
    with enforced(e.alice):
        doc = Doc.objects.get(pk=e.a2.pk)
        assert access(e.alice).can("change", doc) and access(e.alice).explain("change", doc)
        assert names(access(e.alice).filter("change", Doc)) == ["doc-a2"]
        assert who("view", e.b1).count() == 0 and who("change", doc).count() == 3
        assert doc.secret is None and "secret-a2" not in vars(doc).values()


def test_a_queryset_given_to_grant_means_the_rows_that_its_maker_sees(e):
    with enforced(e.alice):
        grant(e.bob, "view", on=Doc.objects.all())
    assert names(access(e.bob).filter("view", Doc)) == ["doc-a1", "doc-a2"]


def test_enforcement_adds_no_query_and_no_second_condition(e, django_assert_num_queries):
    with enforced(e.alice):
        Org.objects.count()
        with django_assert_num_queries(3) as sent:
            [
                (doc.secret, doc.project.org, list(doc.tags.all()))
                for doc in docs.select_related("project__org").prefetch_related("tags")
            ]
            list(access(e.alice).filter("view", Tag))
    assert sent[2]["sql"].count(" IN (") == 1


@pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has no row locks")
def test_for_update_still_locks(transactional_db, e):
    from django.db import DatabaseError, transaction

    other = connection.copy()
    with transaction.atomic(), enforced(e.alice):
        list(Doc.objects.select_related("project").select_for_update())
        for table, key in (("app_doc", e.a1.pk), ("app_project", e.pA.pk)):
            with other.cursor() as cursor, pytest.raises(DatabaseError):
                cursor.execute(f"SELECT 1 FROM {table} WHERE id = {key} FOR UPDATE NOWAIT")
    other.close()


def test_a_subquery_may_compare_with_two_outer_columns_of_which_one_is_hidden(e, configure):
    configure(INLINE_LIMIT=0)
    with enforced(e.alice):
        twins = Note.objects.filter(name=OuterRef("secret")).filter(doc=OuterRef("pk"))
        Note.objects.bulk_create(Note(name=doc.secret, doc=doc) for doc in (e.a1, e.a2))
        assert names(docs.filter(Exists(twins))) == ["doc-a1"]
        assert names(docs.exclude(Exists(twins))) == ["doc-a2"]


def test_a_row_that_is_found_by_its_key_to_a_hidden_row_stays(e, policy):
    policy(type(e.bob))
    Doc.objects.update(owner=e.bob)
    with enforced(e.alice):
        for rows in (docs.filter(owner=e.bob.pk), docs.filter(owner__isnull=False)):
            assert [doc.owner for doc in rows.select_related("owner")] == [None, None]
            assert len(rows.order_by("owner__username")) == len(rows.select_related("owner").select_for_update()) == 2
            assert not rows.filter(owner__username="bob") and not rows.filter(owner__username="bob").select_for_update()


def test_a_filtered_relation_stays_the_inner_join_that_django_makes(e):
    rows = Doc.objects.annotate(r=FilteredRelation("project", condition=Q(project__name="other")))
    assert not rows.values_list("name", "r__name")
    with enforced(e.alice):
        assert Doc.objects.exists() and not rows.values_list("name", "r__name")

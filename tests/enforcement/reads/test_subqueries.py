"""Hidden fields in subqueries that are nested, or that stand in a HAVING clause."""

from django.db.models import Count, Exists, Max, OuterRef, Subquery

from accesscontrol import enforced
from tests.app.models import Doc, Note, Project
from tests.enforcement.support import names


def test_a_subquery_reads_a_hidden_field_of_the_subquery_around_it_as_null(e):
    Note.objects.bulk_create(Note(name=doc.secret, doc=doc) for doc in (e.a1, e.a2))
    guessed = Doc.objects.filter(Exists(Note.objects.filter(name=OuterRef("secret"))))
    with enforced(e.alice):
        assert names(Note.objects.filter(doc__in=guessed)) == ["secret-a1"]


def test_groups_are_filtered_by_an_aggregate_of_a_hidden_field(e):
    with enforced(e.alice):
        projects = Project.objects.annotate(last=Max("docs__secret"))
        assert [projects.filter(last=secret).count() for secret in ("secret-a1", "secret-a2")] == [1, 0]


def test_groups_are_filtered_by_a_subquery_on_a_hidden_field(e):
    def projects_above(secret):
        pages = Subquery(Doc.objects.filter(secret=secret).values("pages"))
        return list(Project.objects.annotate(count=Count("docs")).filter(count__gt=pages))

    with enforced(e.alice):
        assert [projects_above(secret) for secret in ("secret-a1", "secret-a2")] == [[e.pA], []]

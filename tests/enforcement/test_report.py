"""Report mode and `assert_no_leaks`."""

import pytest
from asgiref.sync import async_to_sync
from django.db import connection
from django.db.models import Count
from django.db.models.expressions import RawSQL
from django.http import HttpResponse
from django.test import AsyncClient
from django.urls import path
from rest_framework import serializers, viewsets

from accesscontrol import access, acting_as, enforced, grant, unrestricted
from accesscontrol.enforcement import report
from accesscontrol.rest import HasAccess
from accesscontrol.testing import assert_no_leaks
from tests.app.models import Doc, Invoice, Line, Note, Tag
from tests.enforcement.support import everything


@pytest.fixture
def logged(configure, caplog, monkeypatch):
    configure(ENFORCEMENT="report")
    monkeypatch.setattr(report, "logged", {})
    return lambda: [record.getMessage() for record in caplog.records if record.name == "accesscontrol.enforcement"]


def edit(doc):
    doc.name = "edited"
    doc.save()


def raw():
    with connection.cursor() as cursor:
        cursor.execute("SELECT COUNT(*) FROM app_doc")


CHANGED = {
    "rows": (lambda w: Doc.objects.count(), "result of a query on app.Doc"),
    "annotation": (lambda w: Doc.objects.annotate(n=Count("tags")).get(pk=w.a1.pk), "app.Doc_tags"),
    "values": (lambda w: Doc.objects.values("secret").get(pk=w.a2.pk), "result of a query"),
    "attribute": (lambda w: Doc.objects.get(pk=w.a2.pk).secret, "hide app.Doc.secret"),
    "save": (lambda w: edit(w.a2), "refuse this write to app.Doc"),
    "create": (lambda w: Tag.objects.create(name="new"), "refuse this write to app.Tag"),
    "update": (lambda w: Doc.objects.filter(pk=w.a2.pk).update(pages=5), "refuse"),
    "update of a hidden row": (lambda w: Doc.objects.filter(pk=w.b1.pk).update(pages=5), "result of a query"),
    "bulk_create": (lambda w: Tag.objects.bulk_create([Tag(name="new")]), "refuse"),
    "delete": (lambda w: w.a1.delete(), "refuse"),
    "links": (lambda w: w.a1.tags.clear(), "app.Doc_tags"),
    "raw": (lambda w: raw(), "Raw SQL names app_doc"),
    "raw()": (lambda w: list(Note.objects.raw("SELECT id FROM app_tag")), "Raw SQL names app_tag"),
    "extra()": (lambda w: list(Note.objects.extra(where=["EXISTS (SELECT 1 FROM app_doc)"])), "Raw SQL names app_doc"),
    "RawSQL": (lambda w: list(Note.objects.annotate(n=RawSQL("SELECT 1 FROM app_doc", []))), "Raw SQL names app_doc"),
}


@pytest.mark.parametrize("case", CHANGED)
def test_what_enforcement_would_change_is_logged_with_its_line(e, logged, case):
    act, words = CHANGED[case]
    grant(e.alice, "change", on=e.a1)
    with enforced(e.alice):
        act(e)
    [message] = logged()
    assert words in message and message.startswith(f"{__file__}:") and "secret-" not in message


def test_no_result_changes_and_each_line_is_logged_once(e, logged, policy):
    policy(Tag, creator_role="editor")
    grant(e.alice, "add", on=Tag)
    with enforced(e.alice):
        assert [Doc.objects.count() for _ in range(3)] == [3, 3, 3]
        assert Doc.objects.update(secret="x") == 3
        Tag.objects.create(name="new")
    assert len(logged()) == 2 and not e.alice.access_assignments.exists()


def test_what_enforcement_would_allow_is_not_logged(books, e, logged):
    with enforced(e.alice):
        assert [doc.name for doc in access(e.alice).filter("view", Doc).order_by("name")] == ["doc-a1", "doc-a2"]
        assert Doc.objects.get(pk=e.a1.pk).secret == "secret-a1"
        e.a2.refresh_from_db()
        Line.objects.create(invoice=books.mine, amount=1)
        Invoice.objects.create(org=books.A)
        Invoice.objects.filter(pk=books.mine.pk).update(title="edited")
        with unrestricted():
            raw()
    assert logged() == []


def test_assert_no_leaks_fails_for_a_view_that_leaks_and_passes_for_a_guarded_one(e, client, serve):
    class Docs(viewsets.ModelViewSet):
        queryset = Doc.objects.all()
        permission_classes = [HasAccess]
        serializer_class = type(
            "S", (serializers.ModelSerializer,), {"Meta": type("Meta", (), {"model": Doc, "fields": "__all__"})}
        )

    from rest_framework.test import APIClient

    serve(path("leak", lambda request: HttpResponse(Doc.objects.count())), docs=Docs)
    grant(e.alice, "change", on=e.a2)
    api = APIClient()
    api.force_authenticate(e.alice)
    with assert_no_leaks():
        assert len(api.get("/docs/").json()) == 2
        assert api.patch(f"/docs/{e.a2.pk}/", {"name": "edited"}).status_code == 200
        assert api.patch(f"/docs/{e.a1.pk}/", {"name": "edited"}).status_code == 403
        assert Doc.objects.count() == 3
    client.force_login(e.alice)
    for _ in range(2):
        with pytest.raises(AssertionError, match=r"test_report\.py:\d+: Enforcement would change"), assert_no_leaks():
            assert client.get("/leak").content == b"3"
    before = everything()
    with pytest.raises(AssertionError), assert_no_leaks(), acting_as(e.bob):
        assert Doc.objects.count() == 3
    assert everything() == before


def test_assert_no_leaks_covers_an_async_request(e, serve):
    serve(path("leak", lambda request: HttpResponse(Doc.objects.count())))
    with pytest.raises(AssertionError, match=r"query on app\.Doc"), assert_no_leaks():
        async_to_sync(AsyncClient().get)("/leak")


def test_an_insert_that_the_orm_has_written_is_not_raw_sql(e, logged):
    with enforced(e.alice):
        Tag.objects._insert([Tag(name="new")], [Tag._meta.get_field("name")])
    assert not any("Raw SQL" in message for message in logged())

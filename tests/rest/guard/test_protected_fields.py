"""Reading and writing protected fields."""

import pytest
from rest_framework import serializers

from accesscontrol import assign, grant
from tests import factories
from tests.app.models import Doc, Tag
from tests.rest.support import DENIED, outcome, serializer, stored, viewset

pytestmark = pytest.mark.usefixtures("writable_docs")


class TestProtectedFields:
    def test_they_are_omitted_row_by_row_in_either_order(self, w, editor, serve):
        grant(w.alice, "view", on=w.a1, fields="secret")
        assert [row.get("secret") for row in editor.get("/docs/").json()] == ["secret-a1", None]
        serve(docs=viewset(queryset=Doc.objects.order_by("-pk")))
        assert [row.get("secret") for row in editor.get("/docs/").json()] == [None, "secret-a1"]

    @pytest.mark.parametrize("value", ["secret-a1", "other", None, 5 * "x" * 100])
    def test_writing_a_hidden_one_is_refused_whatever_its_value(self, w, editor, value):
        response = editor.patch(f"/docs/{w.a1.pk}/", {"secret": value})
        assert outcome(response) == DENIED
        assert "secret" in response.json()["detail"]

    def test_a_viewable_one_may_be_sent_back_unchanged(self, w, editor):
        grant(w.alice, "view", on=w.a1, fields="secret")
        body = editor.get(f"/docs/{w.a1.pk}/").json()
        assert editor.put(f"/docs/{w.a1.pk}/", body | {"name": "new"}).status_code == 200
        changed = editor.put(f"/docs/{w.a1.pk}/", body | {"secret": "new"})
        assert (outcome(changed), changed.json()["fields"]) == (DENIED, ["secret"])
        grant(w.alice, "change", on=w.a1, fields="secret")
        assert editor.put(f"/docs/{w.a1.pk}/", body | {"secret": "new"}).json()["secret"] == "new"

    @pytest.mark.parametrize("encoding", ["json", "multipart"])
    @pytest.mark.parametrize("options", [{}, {"default": "reset"}, {"allow_blank": True, "required": False}])
    def test_a_put_without_it_keeps_it(self, w, editor, serve, encoding, options):
        serve(docs=viewset(serializer_class=serializer(secret=serializers.CharField(**options))))
        assert editor.put(f"/docs/{w.a1.pk}/", {"name": "x", "project": w.pA.pk}, format=encoding).status_code == 200
        assert stored(w.a1).secret == "secret-a1"

    def test_setting_one_on_a_new_row_needs_the_field_where_the_row_goes(self, w, editor):
        body = {"name": "x", "project": w.pA.pk, "secret": "s"}
        assert outcome(editor.post("/docs/", body)) == DENIED
        role = factories.RoleFactory()
        grant(role, "change", on=Doc, fields="secret")
        assign(w.alice, role, on=w.pB)
        assert outcome(editor.post("/docs/", body)) == DENIED
        assign(w.alice, role, on=w.pA)
        assert editor.post("/docs/", body).json()["secret"] == "s"

    def test_a_value_passed_to_save_is_checked(self, w, editor, serve):
        serve(docs=viewset(perform_update=lambda self, given: given.save(secret="x")))
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {})) == DENIED

    def test_they_are_matched_by_source(self, w, editor, serve):
        renamed = serializer(
            fields=["alias", "secret"],
            alias=serializers.CharField(source="secret"),
            secret=serializers.CharField(source="name"),
        )
        serve(docs=viewset(serializer_class=renamed))
        assert editor.get(f"/docs/{w.a1.pk}/").json() == {"secret": "doc-a1"}
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"alias": "x"})) == DENIED
        assert editor.patch(f"/docs/{w.a1.pk}/", {"secret": "x"}).status_code == 200

    def test_a_to_many_field_can_be_protected(self, w, editor, policy, serve):
        policy(Doc, protected_fields=["tags"])
        serve(docs=viewset(), tags=viewset(Tag, serializer(Tag, ["name", "docs"])))
        tag = factories.TagFactory()
        w.a2.tags.add(tag)
        grant(w.alice, ["view", "change"], on=tag)
        assert "tags" not in editor.get(f"/docs/{w.a2.pk}/").json()
        assert editor.get(f"/tags/{tag.pk}/").json()["docs"] == []
        grant(w.alice, "view", on=w.a1, fields="tags")
        assert editor.patch(f"/docs/{w.a1.pk}/", {"tags": []}).status_code == 200
        assert outcome(editor.patch(f"/docs/{w.a1.pk}/", {"tags": [tag.pk]})) == DENIED
        assert outcome(editor.patch(f"/tags/{tag.pk}/", {"docs": [w.a1.pk]})) == DENIED
        grant(w.alice, "change", on=w.a1, fields="tags")
        assert editor.patch(f"/tags/{tag.pk}/", {"docs": [w.a1.pk]}).status_code == 200
        assert set(tag.docs.all()) == {w.a1, w.a2}

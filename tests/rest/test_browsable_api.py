import pytest
from django_filters.rest_framework import DjangoFilterBackend

from accesscontrol import grant
from tests import factories
from tests.app.models import Doc
from tests.rest.support import viewset


@pytest.fixture(autouse=True)
def docs(serve):
    serve(docs=viewset(filter_backends=[DjangoFilterBackend], filterset_fields=["project", "tags"]))


def page(client, url, method="get", **kwargs):
    return getattr(client, method)(url, HTTP_ACCEPT="text/html", **kwargs).content.decode()


def test_no_form_or_metadata_names_a_hidden_row(w, editor):
    w.a1.tags.add(factories.TagFactory(name="hidden-tag"))
    for url in ("/docs/", f"/docs/{w.a1.pk}/"):
        texts = [page(editor, url), page(editor, url, "options"), editor.options(url).content.decode()]
        assert "project-A" in texts[0]
        assert not [word for text in texts for word in ("project-B", "hidden-tag", "secret-a1") if word in text]
    refused = page(editor, "/docs/", "post", data={"project": w.pB.pk}, format="multipart")
    assert ("project-A" in refused, "project-B" in refused) == (True, False)


def test_forms_offer_only_what_can_be_done(w, editor, api):
    url = f"/docs/{w.a1.pk}/"
    grant(w.bob, "view", on=w.a1)
    assert ('name="name"' in page(editor, url), 'name="name"' in page(api(w.bob), url)) == (True, False)
    assert 'data-method="DELETE"' not in page(editor, url)
    assert 'name="secret"' not in page(editor, url) + page(editor, "/docs/")
    grant(w.alice, "change", on=Doc, fields="secret")
    assert 'name="secret"' in page(editor, url)


def test_a_hidden_parent_is_offered_without_its_name(w, api):
    grant(w.bob, ["view", "change"], on=w.b1)
    text = page(api(w.bob), f"/docs/{w.b1.pk}/")
    assert ("(hidden)" in text, "project-B" in text) == (True, False)


def test_options_tells_a_hidden_row_from_a_missing_one_no_more_than_get(w, editor, api):
    assert editor.options(f"/docs/{w.b1.pk}/").content == editor.options("/docs/999999/").content
    assert "PUT" in editor.options(f"/docs/{w.a1.pk}/").json()["actions"]
    anonymous = api(None).options("/docs/")
    assert (anonymous.status_code, "actions" in anonymous.json()) == (200, False)


def test_error_pages_render(w, editor, api):
    assert "404 Not Found" in page(editor, f"/docs/{w.b1.pk}/")
    assert "403 Forbidden" in page(editor, f"/docs/{w.a1.pk}/", "delete")
    assert "401 Unauthorized" in page(api(None), "/docs/")

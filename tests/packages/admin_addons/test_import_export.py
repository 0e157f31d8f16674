"""django-import-export's pages and resources."""

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from import_export.resources import modelresource_factory
from tablib import Dataset

from accesscontrol import enforced, grant
from tests.packages.admin_addons.models import Sheet


@pytest.fixture(autouse=True)
def rows(alice):
    return [Sheet.objects.create(name=name, budget=71001) for name in ("open", "covert")]


def stored():
    return list(Sheet.objects.order_by("pk").values_list("name", "budget"))


def upload(client, site, text):
    """Import a CSV file, confirming it if that is offered. Returns the preview."""
    sent = {"import_file": SimpleUploadedFile("rows.csv", text.encode()), "format": 0, "resource": 0}
    preview = client.post(f"{site}/sheet/import/", sent)
    if confirm := preview.context.get("confirm_form"):
        assert client.post(f"{site}/sheet/process_import/", confirm.initial).status_code in (302, 403)
    return preview.text


def export(client, site):
    chosen = {f"sheetresource_{name}": "on" for name in ("id", "name", "budget")}
    return client.post(f"{site}/sheet/export/", {"format": 0, "resource": 0, **chosen}).text


@pytest.mark.parametrize("actions", [[], ["add"]])
def test_a_hidden_row_is_neither_shown_nor_overwritten(alice, client, site, rows, actions):
    if actions:
        grant(alice, actions, Sheet)
    preview = upload(client, site, f"id,name\n{rows[1].pk},taken\n")
    assert "covert" not in preview and "71001" not in preview
    assert stored() == [("open", 71001), ("covert", 71001)]


def test_an_export_has_what_may_be_viewed(alice, client, site, rows):
    grant(alice, "view", rows[0])
    assert export(client, site).split() == ["id,name,budget", f"{rows[0].pk},open,"]
    grant(alice, "view", rows[0], fields="budget")
    assert "71001" in export(client, site)


def test_importing_an_edited_export_keeps_the_hidden_value(alice, client, site, rows):
    grant(alice, ["view", "change"], rows[0])
    assert "71001" not in upload(client, site, export(client, site).replace("open", "edited"))
    assert stored()[0] == ("edited", 71001)


def test_a_protected_field_and_a_new_row_need_their_grants(alice, client, site, rows):
    files = [f"id,name,budget\n{rows[0].pk},open,5\n", "id,name\n,new\n"]
    grant(alice, ["view", "change"], rows[0])
    for text in files:
        upload(client, site, text)
    assert stored() == [("open", 71001), ("covert", 71001)]
    grant(alice, ["view", "change"], rows[0], fields="budget")
    grant(alice, "add", Sheet)
    for text in files:
        upload(client, site, text)
    assert stored() == [("open", 5), ("covert", 71001), ("new", 0)]


@pytest.mark.parametrize(("action", "name"), [("view", "open"), ("change", "edited")])
def test_a_bulk_import_is_checked(alice, rows, action, name):
    grant(alice, ["view", action], rows[0])
    resource = modelresource_factory(Sheet, meta_options={"use_bulk": True})()
    with enforced(alice):
        resource.import_data(Dataset((rows[0].pk, "edited"), headers=["id", "name"]))
    assert stored()[0] == (name, 71001)

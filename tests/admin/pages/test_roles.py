"""The pages of roles, with their grid of actions."""

import pytest

from accesscontrol import assign, grant
from accesscontrol.models import Role
from tests import factories
from tests.admin.support import OURS, edit, errors, saved
from tests.app.models import Doc, Project

pytestmark = pytest.mark.usefixtures("pages")


def grid_of(client, role, tick=(), untick=()):
    """What a browser would send."""
    shown = client.get(edit(role)).context["grid"].shown
    ticked = list((shown | set(tick)) - set(untick))
    return {"slug": role.slug, "name": role.name, "grid_shown": " ".join(shown), "grid": ticked}


def held(role):
    return {(each.field, each.permission or " ".join(each.actions)) for each in role.grants.all()}


def test_a_new_role_is_saved_with_its_grid(w, root):
    cells = ["app.doc//view", "app.doc//publish", "app.doc/secret/view", "//reports.generate"]
    assert saved(root.post(f"{OURS}role/add/", {"slug": "new", "grid": cells}))
    assert held(Role.objects.get(slug="new")) == {("", "view publish"), ("secret", "view"), ("", "reports.generate")}


def test_only_changed_cells_are_written(w, root):
    role = factories.RoleFactory()
    grant(role, ["view", "change"], on=Doc)
    grant(role, "change", on=w.a1)
    grant(role, "change", on=Doc, where={"pages": 1})
    sent = grid_of(root, role, tick=["app.doc//add"], untick=["app.doc//change"])
    grant(role, "delete", on=Doc)
    assert saved(root.post(edit(role), sent))
    assert sorted(each.actions for each in role.grants.all()) == [["add", "view", "delete"], ["change"], ["change"]]


def test_a_refused_form_does_not_undo_what_others_did_meanwhile(w, root):
    role = factories.RoleFactory()
    sent = grid_of(root, role, tick=["app.doc//add"])
    grant(role, "delete", on=Doc)
    grid = root.post(edit(role), sent | {"slug": ""}).context["grid"]
    assert {key for key, cell in grid.cells.items() if cell.ticked} == {"app.doc//add", "app.doc//delete"}


def test_cells_from_code_are_ticked_and_cannot_change(w, root):
    role = Role.objects.get(slug="viewer")
    before = held(role)
    assert 'value="app.doc//view" aria-label="Doc: view" checked disabled> <span' in root.get(edit(role)).text
    assert saved(root.post(edit(role), grid_of(root, role)))
    assert "default_roles" in errors(root.post(edit(role), {"slug": "viewer", "grid_shown": "app.doc//view"}))[0]
    assert held(role) == before


def test_the_grid_is_capped_and_keeps_what_it_does_not_show(w, staff):
    role = factories.RoleFactory(name="old")
    grant(role, "delete", on=Project)
    grant(w.alice, ["view", "change"], on=Role)
    grant(w.alice, ["view", "share"], on=Doc)
    assert "app.project/" not in staff.get(edit(role)).text
    response = staff.post(edit(role), grid_of(staff, role, tick=["app.doc//view", "app.doc//add"]) | {"name": "new"})
    assert "You cannot give “add”" in errors(response)[0]
    assert [key for key, cell in response.context["grid"].cells.items() if cell.ticked] == ["app.doc//view"]
    assert errors(staff.post(edit(role), grid_of(staff, role) | {"grid_shown": "app.project//delete"}))
    assert (Role.objects.get(pk=role.pk).name, held(role)) == ("old", {("", "delete")})
    assert saved(staff.post(edit(role), grid_of(staff, role, tick=["app.doc//view"])))
    assert held(role) == {("", "delete"), ("", "view")}


def test_a_viewer_sees_the_grid_and_cannot_save_it(w, staff):
    assign(w.alice, "permission-viewer")
    role = Role.objects.get(slug="editor")
    cells = staff.get(edit(role)).context["grid"].cells
    assert cells["app.doc//change"].ticked and not any(cell.editable for cell in cells.values())
    assert staff.post(edit(role), {"slug": "editor", "grid": ["app.doc//delete"]}).status_code == 403


def test_includes_are_capped_and_cycles_are_refused(w, staff):
    grant(w.alice, ["view", "change"], on=Role)
    inner, outer = factories.RoleFactory.create_batch(2)
    assert saved(staff.post(edit(outer), {"slug": outer.slug, "includes": [inner.pk]}))
    assert "cycle" in errors(staff.post(edit(inner), {"slug": inner.slug, "includes": [outer.pk]}))[0]
    editor = Role.objects.get(slug="editor")
    assert "cannot give" in errors(staff.post(edit(inner), {"slug": inner.slug, "includes": [editor.pk]}))[0]
    assert not inner.includes.exists()

"""django-treebeard's admin, with the mixin."""

import pytest

from accesscontrol import grant
from tests.packages.addons.models import Category, Topic

URL = "/admin/addons/category/"


@pytest.fixture(autouse=True)
def tree(w):
    def add(name, parent=None):
        values = {"name": name, "budget": 73003}
        if parent is None:
            return Category.objects.add_root(instance=Category(**values))
        return Category.objects.add_child(Category.objects.get(pk=parent.pk), instance=Category(**values))

    w.root, w.other = add("open-root"), add("hidden-root")
    w.first, w.second = add("hidden-child", w.root), add("open-child", w.root)
    for node in (w.root, w.second):
        grant(w.alice, ["view", "change"], node)


@pytest.mark.parametrize("level", ["root", "child"])
def test_each_level_lists_visible_nodes_and_fields(w, client, level):
    url = URL if level == "root" else f"{URL}children/{w.root.pk}/"
    page = client.get(url).text
    assert f"open-{level}" in page
    assert f"hidden-{level}" not in page
    assert "73003" not in page
    grant(w.alice, "view", Category, fields=["budget"])
    assert "73003" in client.get(url).text


def test_saving_a_node_whose_neighbour_is_hidden_leaves_it_in_place(w, client):
    url = f"{URL}{w.second.pk}/change/"
    page = client.get(url)
    assert "hidden-" not in page.text
    form = page.context["adminform"].form
    shown = {name: form[name].value() or "" for name in ("treebeard_position", "treebeard_ref_node")}
    response = client.post(url, {"name": "renamed", **shown})
    assert response.status_code == 302
    stored = Category.objects.get(pk=w.second.pk)
    assert (stored.name, stored.path, stored.budget) == ("renamed", w.second.path, 73003)


def test_a_node_is_added_after_a_hidden_one(w, client):
    grant(w.alice, ["add", "change"], Category)
    data = {"name": "new", "treebeard_position": "right", "treebeard_ref_node": w.second.pk}
    assert client.post(f"{URL}add/", data | {"treebeard_ref_node": w.first.pk}).status_code == 200
    assert client.post(f"{URL}add/", data).status_code == 302
    assert Category.objects.get(name="new").depth == 2


def test_choices_that_a_form_lists_by_hand_leave_out_hidden_nodes(w, client):
    shown, _hidden = (Topic.objects.add_root(instance=Topic(name=name)) for name in ("open-topic", "hidden-topic"))
    grant(w.alice, "view", shown)
    grant(w.alice, "add", Topic)
    for url in ("/admin/addons/topic/", "/admin/addons/topic/add/"):
        page = client.get(url).text
        assert ("open-topic" in page, "hidden-topic" in page) == (True, False)

"""django-treebeard's kinds of tree, for a writer who sees only part of one."""

import pytest
from django.db.models import Subquery

from accesscontrol import AccessDenied, enforced, grant, revoke
from accesscontrol.engine.write_checks import write_allowed
from accesscontrol.policy.registry import registry
from tests.packages.model_addons.models import ListNode, PathNode, SetNode, SortedNode
from tests.packages.model_addons.support import SECRET, get, named, refused


def plant(model, alice):
    for name, parent in [("x", None), ("a", None), ("y", "a"), ("b", "a"), ("z", "b"), ("c", "a"), ("w", None)]:
        values = {"name": name, "budget": SECRET}
        model.objects.add_child(get(model, parent), values) if parent else model.objects.add_root(values)
    grant(alice, "view", named(model, "a b c"))
    return model


@pytest.fixture(params=[PathNode, SetNode, ListNode])
def model(request, alice):
    return plant(request.param, alice)


def shape(model):
    def walk(nodes):
        inside = [(node["data"]["name"], walk(node.get("children", ()))) for node in nodes]
        return " ".join(f"{name}({children})" if children else name for name, children in inside)

    if model is ListNode:
        assert model.objects.values("parent", "sib_order").distinct().count() == model.objects.count()
    else:
        assert not any(model.objects.find_problems())
    return walk(model.objects.dump_bulk())


NEW = {"name": "n"}
WRITES = {
    "root": ("add", lambda tree, a, b, c: tree.add_root(NEW), "x a(y b(z) c) w n"),
    "child": ("add", lambda tree, a, b, c: tree.add_child(b, NEW), "x a(y b(z n) c) w"),
    "sibling": ("add", lambda tree, a, b, c: tree.add_sibling(b, "first-sibling", NEW), "x a(n y b(z) c) w"),
    "load": ("add", lambda tree, a, b, c: tree.load_bulk([{"data": NEW}], b), "x a(y b(z n) c) w"),
    "move": ("change", lambda tree, a, b, c: tree.move(b, a, "left"), "x b(z) a(y c) w"),
    "move down": ("change", lambda tree, a, b, c: tree.move(c, b, "first-child"), "x a(y b(c z)) w"),
    "delete": ("delete", lambda tree, a, b, c: c.delete(), "x a(y b(z)) w"),
    "delete all": ("delete", lambda tree, a, b, c: tree.filter(name__in=["c", "y"]).delete(), "x a(y b(z)) w"),
}


@pytest.mark.parametrize(("action", "write", "expected"), WRITES.values(), ids=WRITES)
def test_a_write_is_judged_and_leaves_the_tree_right(alice, model, action, write, expected):
    with refused(alice):
        write(model.objects, *(get(model, name) for name in "abc"))
    grant(alice, action, model if action == "add" else named(model, "b c"))
    with enforced(alice):
        nodes = [get(model, name) for name in "abc"]
        write(model.objects, *nodes)
        assert str(SECRET) not in repr([(vars(node), node.budget) for node in nodes])
    assert shape(model) == expected
    assert set(model.objects.exclude(name="n").values_list("budget", flat=True)) == {SECRET}


def test_a_delete_takes_a_hidden_child_only_if_that_may_be_deleted(alice, model):
    grant(alice, "delete", get(model, "b"))
    with refused(alice):
        get(model, "b").delete()
    with refused(alice):
        model.objects.filter(name="b").delete()
    grant(alice, "delete", get(model, "z"))
    with enforced(alice):
        model.objects.filter(name="b").delete()
    assert shape(model) == "x a(y c) w"


def test_positions_need_no_permission_but_a_move_is_a_change_of_place(alice, model):
    place = model.TREEBEARD_IDENTIFYING_FIELD
    declared = registry.declared(model)
    registry.put(
        model, type("Changed", (declared,), {"protected_fields": ["depth" if place != "parent" else "sib_order"]})
    )
    try:
        grant(alice, "add", model)
        with enforced(alice):
            model.objects.add_child(get(model, "b"), NEW)
        registry.put(model, type("Changed", (declared,), {"protected_fields": [place]}))
        grant(alice, "change", model)
        grant(alice, "view", model, fields=[place])
        with refused(alice):
            model.objects.move(get(model, "c"), get(model, "b"), "left")
    finally:
        registry.put(model, declared)
    assert shape(model) == "x a(y b(z n) c) w"


def test_a_sorted_tree_hands_back_no_neighbour(alice):
    plant(SortedNode, alice)
    grant(alice, "add", SortedNode)
    with enforced(alice):
        node = SortedNode.objects.add_child(get(SortedNode, "a"), NEW)
        assert SortedNode.objects.get_parent(node).budget is None
    assert shape(SortedNode) == "a(b(z) c n y) w x"


def test_an_expression_in_a_new_node_reads_no_hidden_row(alice, model):
    grant(alice, "add", model)
    with enforced(alice):
        last = model.objects.order_by("-name").values("name")[:1]
        model.objects.add_root({"name": Subquery(last)})
    assert shape(model) == "x a(y b(z) c) w c"


def test_a_serializer_adds_and_a_view_deletes_without_enforcement(alice, model, call):
    def create(self, data):
        return model.objects.add_sibling(get(model, "b"), "first-sibling", data)

    grant(alice, "add", model, where=NEW)
    assert call(model, "post", data={"name": "other"}, create=create) == 403
    assert call(model, "post", data=NEW, create=create) == 201
    grant(alice, "delete", get(model, "c"))
    assert call(model, "delete", get(model, "c")) == 204
    assert shape(model) == "x a(n y b(z)) w"


def test_the_admin(alice, model, client, either_way):
    url, (a, b, c) = f"/admin/model_addons/{model._meta.model_name}/", (get(model, name).pk for name in "abc")
    drag = {"node": c, "target": b, "relation": "child"}
    assert client.post(f"{url}move/", drag).status_code == 403
    grant(alice, "change", get(model, "c"))
    assert client.post(f"{url}move/", drag).status_code == 200
    assert shape(model) == "x a(y b(z c)) w"
    form = {"name": "c", "treebeard_position": "first-child", "treebeard_ref_node": a}
    assert client.post(f"{url}{c}/change/", form).status_code == 302
    grant(alice, "add", model)
    grant(alice, "view", model, where=NEW)
    assert client.post(f"{url}add/", form | NEW).status_code == 302
    assert shape(model) == "x a(n c y b(z)) w"
    grant(alice, "delete", get(model, "c"))
    assert client.post(url, {"action": "delete_selected", "_selected_action": [c], "post": "yes"}).status_code == 302
    assert shape(model) == "x a(n y b(z)) w"


def test_the_form_of_a_node_whose_parent_is_hidden(alice, model, client, either_way):
    model.objects.move(get(model, "c"), get(model, "y"), "first-child")
    grant(alice, "change", get(model, "c"))
    url = f"/admin/model_addons/{model._meta.model_name}/{get(model, 'c').pk}/change/"
    assert client.get(url).status_code == 200
    form = {"name": "d", "treebeard_position": "first-child", "treebeard_ref_node": ""}
    assert client.post(url, form).status_code == 302
    assert shape(model) == "x a(y(d) b(z)) w"


def test_the_form_makes_a_root_where_none_is_visible(alice, model, client, either_way):
    revoke(alice, "view", get(model, "a"))
    grant(alice, "change", get(model, "c"))
    url = f"/admin/model_addons/{model._meta.model_name}/{get(model, 'c').pk}/change/"
    assert client.post(url, {"name": "c", "treebeard_position": "left", "treebeard_ref_node": ""}).status_code == 302
    assert shape(model) == "c x a(y b(z)) w"


def test_fixing_a_tree_needs_a_write_and_counts_hidden_nodes(alice):
    plant(PathNode, alice).objects.update(numchild=9)
    with refused(alice):
        PathNode.objects.fix_tree()
    grant(alice, "change", get(PathNode, "c"))
    with enforced(alice):
        PathNode.objects.fix_tree()
    assert shape(PathNode) == "x a(y b(z) c) w"


def test_a_move_without_a_save_can_still_be_refused_by_the_cap(alice):
    def refuse(old, new, **kwargs):
        if new.depth > old.depth:
            raise AccessDenied

    grant(alice, "change", plant(PathNode, alice))
    write_allowed.connect(refuse, sender=PathNode)
    try:
        with refused(alice):
            PathNode.objects.move(get(PathNode, "c"), get(PathNode, "b"), "first-child")
    finally:
        write_allowed.disconnect(refuse, sender=PathNode)

"""django-mptt, for a writer who sees only part of the tree."""

import pickle

import pytest

from accesscontrol import enforced, grant, revoke, unrestricted
from accesscontrol.testing import assert_no_leaks
from tests.packages.model_addons.models import Folder, Genre
from tests.packages.model_addons.support import SECRET, get, named, refused


def plant(model):
    for name, parent in [("x", None), ("a", None), ("y", "a"), ("b", "a"), ("z", "b"), ("c", "a"), ("w", None)]:
        model.objects.create(name=name, parent=parent and get(model, parent), budget=SECRET)


def shape(model=Genre):
    """The tree in brackets, once its numbers have been found to agree with its parents."""

    def walk(node, left, level):
        assert (node.lft, node.level) == (left, level)
        inside = []
        for child in model.objects.filter(parent=node):
            assert child.tree_id == node.tree_id
            inside.append(walk(child, left + 1, level + 1))
            left = child.rght
        assert node.rght == left + 1
        return f"{node.name}({' '.join(inside)})" if inside else node.name

    roots = model.objects.filter(parent=None)
    assert len({root.tree_id for root in roots}) == len(roots)
    return " ".join(walk(root, 1, 0) for root in roots)


@pytest.fixture(autouse=True)
def tree(alice):
    plant(Genre)
    grant(alice, "view", named(Genre, "a b c"))


def reparent(node, parent):
    node.parent = parent
    node.save()


WRITES = {
    "root": ("add", lambda a, b, c: Genre.objects.create(name="n"), "x a(y b(z) c) w n"),
    "child": ("add", lambda a, b, c: Genre.objects.create(name="n", parent=b), "x a(y b(z n) c) w"),
    "insert": ("add", lambda a, b, c: Genre(name="n").insert_at(a, "left", save=True), "x n a(y b(z) c) w"),
    "reparent": ("change", lambda a, b, c: reparent(b, c), "x a(y c(b(z))) w"),
    "move": ("change", lambda a, b, c: b.move_to(a, "first-child"), "x a(b(z) y c) w"),
    "to root": ("change", lambda a, b, c: b.move_to(None), "x a(y c) w b(z)"),
    "beside root": ("change", lambda a, b, c: b.move_to(a, "left"), "x b(z) a(y c) w"),
    "delete": ("delete", lambda a, b, c: c.delete(), "x a(y b(z)) w"),
    "rebuild": ("change", lambda a, b, c: Genre.objects.rebuild(), "x a(y b(z) c) w"),
    "partial rebuild": ("change", lambda a, b, c: Genre.objects.partial_rebuild(a.tree_id), "x a(y b(z) c) w"),
}


@pytest.mark.parametrize(("action", "write", "expected"), WRITES.values(), ids=WRITES)
def test_a_write_is_judged_and_leaves_the_tree_right(alice, action, write, expected):
    with refused(alice):
        write(*(get(Genre, name) for name in "abc"))
    grant(alice, action, Genre if action == "add" else named(Genre, "b c"))
    with enforced(alice):
        nodes = [get(Genre, name) for name in "abc"]
        write(*nodes)
        assert str(SECRET) not in repr([(vars(node), node.budget) for node in nodes])
    assert shape() == expected
    assert set(Genre.objects.exclude(name="n").values_list("budget", flat=True)) == {SECRET}


def test_room_is_made_only_for_a_node_that_may_be_added(alice):
    grant(alice, "add", Genre, where={"name": "n"})
    with refused(alice):
        Genre(name="other").insert_at(get(Genre, "a"))
    with enforced(alice):
        node = Genre(name="n")
        node.insert_at(get(Genre, "a"))
        node.save()
    assert shape() == "x a(n y b(z) c) w"


def test_a_hidden_node_is_not_moved_and_a_hidden_parent_stays_hidden(alice):
    grant(alice, "change", Genre)
    node = get(Genre, "z")
    with refused(alice):
        node.move_to(None)
    grant(alice, "view", get(Genre, "w"))
    get(Genre, "w").move_to(node)
    get(Genre, "c").move_to(node)
    with enforced(alice):
        node = get(Genre, "c")
        node.move_to(get(Genre, "w"), "right")
        assert node.parent is None
    assert shape() == "x a(y b(z(w c)))"


def test_a_delete_does_not_take_a_hidden_child_that_may_not_be_deleted(alice):
    grant(alice, "delete", get(Genre, "b"))
    with refused(alice):
        get(Genre, "b").delete()


def test_a_move_needs_add_at_the_new_place(alice):
    plant(Folder)
    grant(alice, ["view", "change"], named(Folder, "b x"))
    with refused(alice):
        get(Folder, "b").move_to(get(Folder, "x"))
    grant(alice, "add", Folder)
    with enforced(alice):
        get(Folder, "b").move_to(get(Folder, "x"))
    assert shape(Folder) == "x(b(z)) a(y c) w"


def test_a_hidden_value_that_sorts_the_tree_does_not_stay(alice):
    plant(Folder)
    grant(alice, ["view", "change"], Folder)
    grant(alice, "add", Folder)
    with enforced(alice):
        node = get(Folder, "c")
        reparent(node, get(Folder, "b"))
        assert str(SECRET) not in repr(vars(node))
    assert shape(Folder) == "x a(y b(z c)) w"


def test_delayed_updates_are_finished_after_a_delete(alice):
    grant(alice, "delete", get(Genre, "c"))
    get(Genre, "c").move_to(get(Genre, "a"))
    with enforced(alice), Genre.objects.delay_mptt_updates():
        get(Genre, "c").delete()
    assert shape() == "x a(y b(z)) w"


def test_a_serializer_moves_and_rebuilds_without_enforcement(alice, call):
    def update(self, node, data):
        get(Genre, data["name"]).move_to(get(Genre, "a"), "left")
        Genre.objects.rebuild()
        return node

    grant(alice, "change", get(Genre, "b"))
    assert call(Genre, "patch", get(Genre, "b"), {"name": "c"}, update=update) == 403
    assert call(Genre, "patch", get(Genre, "b"), {"name": "b"}, update=update) == 200
    assert shape() == "x b(z) a(y c) w"


def test_dragging_in_the_admin(alice, client, either_way):
    data = {"cmd": "move_node", "position": "left", "cut_item": get(Genre, "c").pk, "pasted_on": get(Genre, "b").pk}
    for expected in ("x a(y b(z) c) w", "x a(y c b(z)) w"):
        client.post("/admin/model_addons/genre/", data, headers={"x-requested-with": "XMLHttpRequest"})
        assert shape() == expected
        grant(alice, "change", named(Genre, "a c"))
    assert client.get("/admin/model_addons/genre/").status_code == 200


def test_report_mode_tells_of_a_refused_move_alone(alice):
    grant(alice, "change", get(Genre, "b"))
    a, b, c = (get(Genre, name) for name in "abc")
    with assert_no_leaks(), enforced(alice):
        b.move_to(a)
    with pytest.raises(AssertionError, match="refuse"), assert_no_leaks(), enforced(alice):
        c.move_to(a)


def test_a_save_that_is_not_checked_leaves_no_hidden_sort_value(alice):
    plant(Folder)
    grant(alice, "view", Folder)
    with enforced(alice):
        node = get(Folder, "c")
        with unrestricted():
            node.save()
        assert str(SECRET) not in repr(vars(node))


def test_a_hidden_parent_that_a_move_has_loaded_does_not_stay_on_its_target(alice):
    get(Genre, "b").move_to(get(Genre, "w"))
    Genre.objects.filter(name="w").update(name="covert")
    grant(alice, "change", get(Genre, "c"))
    with enforced(alice):
        target = get(Genre, "b")
        get(Genre, "c").move_to(target, "right")
    assert shape() == "x a(y) covert(b(z) c)" and b"covert" not in pickle.dumps(target)


def test_building_nodes_needs_a_write_and_takes_no_hidden_trees_number(alice):
    def build():
        return Genre.objects.build_tree_nodes({"name": "n", "children": [{"name": "m"}]})

    with refused(alice):
        build()
    grant(alice, "add", Genre)
    with enforced(alice):
        nodes = build()
    assert {node.tree_id for node in nodes} == {get(Genre, "w").tree_id + 1}


def test_rebuilding_one_tree_mends_it_though_its_root_is_hidden(alice):
    revoke(alice, "view", get(Genre, "a"))
    Genre.objects.filter(name="z").update(level=9)
    grant(alice, "change", get(Genre, "c"))
    with enforced(alice):
        Genre.objects.partial_rebuild(get(Genre, "c").tree_id)
    assert shape() == "x a(y b(z) c) w"

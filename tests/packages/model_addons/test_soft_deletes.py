"""A soft delete is judged as a delete: django-safedelete's, django-soft-delete's, and a model's own flag."""

from contextlib import nullcontext

import pytest

from accesscontrol import enforced, grant
from accesscontrol.policy.registry import registry
from tests.packages.model_addons.models import Flagged, SafeThread, SoftThread
from tests.packages.model_addons.support import SECRET, everything, get, refused


@pytest.fixture(params=[SafeThread, SoftThread])
def thread(request, alice):
    request.param.objects.create(name="hidden")
    thread = request.param.objects.create(name="open", budget=SECRET)
    thread.reply = thread.replies.create(name="reply")
    grant(alice, ["view", "delete"], thread)
    return thread


def left(thread):
    return sorted(row.name for model in (type(thread), type(thread.reply)) for row in model.objects.all())


@pytest.mark.parametrize(
    "delete", [lambda model: get(model, "open").delete(), lambda model: model.objects.all().delete()]
)
def test_the_cascade_needs_delete_on_each_reply(alice, thread, delete):
    grant(alice, "change", thread.reply)
    with refused(alice):
        delete(type(thread))
    grant(alice, "delete", thread.reply)
    with enforced(alice):
        delete(type(thread))
    assert left(thread) == ["hidden"]
    assert type(thread).deleted_objects.get().budget == SECRET


@pytest.mark.parametrize("in_bulk", [False, True])
def test_restoring_needs_change_on_each_row(alice, thread, in_bulk):
    def restore():
        rows = type(thread).deleted_objects.all()
        getattr(rows if in_bulk else rows.get(), "undelete" if isinstance(thread, SafeThread) else "restore")()

    thread.delete()
    for row in (thread, thread.reply):
        with refused(alice):
            restore()
        grant(alice, ["view", "change"], row)
    with enforced(alice):
        restore()
    assert left(thread) == ["hidden", "open", "reply"]


@pytest.mark.parametrize("way", ["page", "action", "rest"])
def test_guarded_views_judge_the_cascade(alice, thread, client, call, either_way, way):
    url = f"/admin/model_addons/{thread._meta.model_name}/"

    def delete():
        if way == "rest":
            with enforced(alice) if either_way == "enforced" else nullcontext():
                return call(type(thread), "delete", thread)
        data = {"action": "delete_selected", "_selected_action": [thread.pk], "post": "yes"}
        return client.post(url if way == "action" else f"{url}{thread.pk}/delete/", data).status_code

    before = everything()
    assert (delete(), everything()) == (403, before)
    grant(alice, ["view", "delete"], thread.reply)
    assert delete() in (204, 302)
    assert left(thread) == ["hidden"]


def test_a_flag_needs_delete_and_not_change(alice):
    hidden, row = Flagged.objects.create(), Flagged.objects.create()
    grant(alice, ["view", "change"], row)
    for deleted in (row, Flagged.objects.all()):
        with refused(alice):
            deleted.delete()
    grant(alice, ["view", "delete"], other := Flagged.objects.create())
    with enforced(alice):
        Flagged.objects.filter(pk__in=[hidden.pk, other.pk]).delete()
    assert list(Flagged.objects.filter(gone=True)) == [other]


def test_a_flag_is_set_by_guarded_views(alice, client, call, either_way):
    rows, url = [Flagged.objects.create() for _ in range(3)], "/admin/model_addons/flagged/"
    grant(alice, "view", rows)
    for expected in (0, 3):
        call(Flagged, "delete", rows[0])
        client.post(f"{url}{rows[1].pk}/delete/", {"post": "yes"})
        client.post(url, {"action": "delete_selected", "_selected_action": [rows[2].pk], "post": "yes"})
        assert Flagged.objects.filter(gone=True).count() == expected
        grant(alice, "delete", rows)


@pytest.mark.parametrize("way", ["orm", "page", "rest"])
def test_hidden_replies_go_by_deleted_with(alice, thread, client, call, either_way, way, request):
    model, declared = type(thread.reply), registry.declared(type(thread.reply))
    registry.put(model, type("Following", (declared,), {"deleted_with": ["thread"]}))
    request.addfinalizer(lambda: registry.put(model, declared))
    with enforced(alice) if way == "orm" or either_way == "enforced" else nullcontext():
        if way == "page":
            client.post(f"/admin/model_addons/{thread._meta.model_name}/{thread.pk}/delete/", {"post": "yes"})
        elif way == "rest":
            call(type(thread), "delete", thread)
        else:
            get(type(thread), "open").delete()
    assert left(thread) == ["hidden"]

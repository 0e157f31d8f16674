"""What a model's own methods and receivers may do, also where the model is defined after enforcement has begun."""

import pickle
from contextlib import contextmanager
from functools import cached_property

import pytest
from django.apps import apps
from django.db import models
from django.db.models.signals import m2m_changed, post_save, pre_delete, pre_save

from accesscontrol import enforced, grant
from accesscontrol.enforcement import activation, tables
from accesscontrol.policy.registry import policies_changed
from tests.app.models import Doc, Invoice, Line, Note, Post, Tag
from tests.enforcement.support import names, refused, stored


@pytest.fixture
def late():
    """late(save=...) defines a proxy of Doc, or a model with another base, once the hooks are in place."""
    activation.install()
    before = set(apps.all_models["app"])

    def define(base=Doc, **members):
        meta = type("Meta", (), {"proxy": base is Doc, "app_label": "app"})
        return type("Late", (base,), {"__module__": __name__, "Meta": meta, **members})

    yield define
    for name in apps.all_models["app"].keys() - before:
        del apps.all_models["app"][name]
    apps.clear_cache()
    # So that nothing that was worked out from the list of models is kept.
    policies_changed.send(Doc)


@contextmanager
def receiving(signal, sender, receiver):
    signal.connect(receiver, sender=sender)
    try:
        yield
    finally:
        signal.disconnect(receiver, sender=sender)


def test_a_save_that_makes_each_edit_a_new_row_needs_add(e, late):
    def save(self):
        self.pk = None
        Doc.save(self)

    model = late(save=save)
    grant(e.alice, "change", on=e.a1)
    with enforced(e.alice):
        with refused():
            model.objects.get(pk=e.a1.pk).save()
        grant(e.alice, "add", on=Doc)
        grant(e.alice, ["add", "change"], on=Doc, fields=["secret"])
        model.objects.get(pk=e.a1.pk).save()
    assert Doc.objects.filter(name="doc-a1").count() == 2


def test_a_save_cannot_give_a_new_row_the_key_of_a_stored_one(e, late):
    def save(self, key):
        self.pk = key
        Doc.save(self)

    model = late(save=save)
    grant(e.alice, "add", on=Doc)
    with enforced(e.alice):
        with refused():
            model(name="new", project=e.pA).save(e.b1.pk)
        model(name="new", project=e.pA).save(10**6)
    assert Doc.objects.get(name="new").pk == 10**6


def test_a_save_cannot_turn_to_another_database(e, late):
    model = late(save=lambda self: Doc.save(self, using="archive"))
    grant(e.alice, "change", on=e.a1)
    with enforced(e.alice), refused():
        model.objects.get(pk=e.a1.pk).save()


def test_a_save_that_sends_no_signals_is_checked_and_gives_the_creator_role(e, late, policy):
    model = late(save=lambda self: Doc.objects.bulk_create([self]))
    policy(Doc, creator_role="editor")
    grant(e.alice, "add", on=Doc)
    with enforced(e.alice):
        with refused():
            model(pk=10**6, name="new", project=e.pA, secret="mine").save()
        model(pk=10**6, name="new", project=e.pA).save()
    assert e.alice.access_assignments.get().key_int == 10**6


def test_the_rest_of_a_save_finds_the_creator_role(books, policy):
    policy(Line, creator_role="editor")
    found = []
    note = receiving(post_save, Invoice, lambda **kwargs: found.append(books.alice.access_assignments.count()))
    with enforced(books.alice), note:
        Line.objects.create(invoice=books.mine)
    assert found == [1]


def test_a_soft_delete_needs_delete_where_a_real_one_would_be_prevented(w, policy, monkeypatch):
    monkeypatch.setattr(Post._meta.get_field("parent").remote_field, "on_delete", models.PROTECT)
    policy(Post)
    post = Post.objects.create()
    grant(w.alice, "view", on=post)
    grant(w.alice, ["view", "delete"], on=Post.objects.create(parent=post))
    with enforced(w.alice):
        with refused():
            post.delete()
        grant(w.alice, "delete", on=post)
        post.delete()
    assert stored(post, "gone")


@pytest.mark.parametrize(("model", "method"), [(Doc, "save"), (Doc, "delete"), (Note, "save")])
def test_what_a_receiver_loads_does_not_stay_on_the_instance(e, monkeypatch, model, method):
    everyone = cached_property(lambda row: names(Doc.objects.all()))
    everyone.__set_name__(model, "everyone")
    monkeypatch.setattr(model, "everyone", everyone, raising=False)
    key, seen = e.b1.pk if model is Doc else Note.objects.create(doc=e.b1).pk, []
    grant(e.alice, ["view", "change", "delete"], on=e.b1)

    def load(instance, **kwargs):
        seen.extend([*instance.everyone, getattr(instance, "doc", instance).project.name])

    Doc.objects.create(name="covert", project=e.pB)
    with enforced(e.alice), receiving(pre_save if method == "save" else pre_delete, model, load):
        row = model.objects.get(pk=key)
        getattr(row, method)()
    assert {"covert", "project-B"} <= set(seen)
    assert b"covert" not in pickle.dumps(row) and b"project-B" not in pickle.dumps(row)


def test_a_receiver_of_links_sees_the_whole_database(e):
    grant(e.alice, "change", on=e.a1)
    counts = set()
    count = receiving(m2m_changed, Doc.tags.through, lambda **kwargs: counts.add(Doc.objects.count()))
    with enforced(e.alice), count:
        e.a1.tags.remove(e.open)
    assert counts == {3}


def test_a_late_models_str_may_fail_on_a_hidden_value(e, late):
    model = late(__str__=lambda self: self.secret.upper())
    with enforced(e.alice):
        assert [str(row) for row in model.objects.order_by("name")] == ["SECRET-A1", f"Late object ({e.a2.pk})"]


def test_a_late_models_links_to_a_protected_one_are_protected(late):
    assert not tables.links_in(Note)
    model = late(models.Model, tags=models.ManyToManyField(Tag, related_name="+"))
    assert tables.is_protected(model.tags.through)

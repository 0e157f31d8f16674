"""`dumpdata --natural-primary` gives rows new keys. Records and events follow them, or the load is refused."""

import json

import pytest
from django.contrib.auth.models import Group, User
from django.core.management import call_command
from django.core.serializers.base import DeserializationError
from django.db import connection
from rest_framework.serializers import ModelSerializer

from accesscontrol import InvalidInput, assign, grant, restrict
from accesscontrol.models import Assignment, AuditEvent, Grant, Realm, Restriction, Role
from accesscontrol.models.trail import AuditScope
from tests.app.models import Doc, Org, Product, Project, Tag
from tests.granting.support import given
from tests.support import allowed

OURS = [f"accesscontrol.{name}" for name in ("grant", "assignment", "restriction", "auditevent", "auditscope")]
BOTH = {"natural_foreign": True, "natural_primary": True}


@pytest.fixture(autouse=True)
def natural(monkeypatch):
    for model in (Tag, Org, Project):
        monkeypatch.setattr(model, "natural_key", lambda row: (row.name,), raising=False)
        monkeypatch.setattr(model.objects, "get_by_natural_key", lambda name, m=model: m.objects.get(name=name), False)


@pytest.fixture
def dump(tmp_path):
    def write(*labels, format="json", **options):
        call_command("dumpdata", *labels, output=(file := tmp_path / f"dump.{format}"), format=format, **options)
        return file

    return write


def load(file):
    call_command("loaddata", file, verbosity=0)


def swap(row, field):
    """Give the row's key to another row, as in another database. Nothing is left of what named it."""
    type(row).objects.filter(pk=row.pk).update(**{field: "decoy"})
    for model in (Grant, Assignment, Restriction, AuditEvent, AuditScope):
        model.objects.all().delete()


def names(user, model, field="name"):
    return {getattr(row, field) for row in allowed(user, "view", model)}


@pytest.mark.parametrize("format", ["json", "jsonl", "xml"])
def test_a_grant_follows_its_row_however_often_it_is_loaded(w, dump, format):
    grant(w.alice, "view", on=(tag := Tag.objects.create(name="mine")), note="kept")
    file = dump(*OURS, "app.tag", format=format, **BOTH)
    swap(tag, "name")
    for _ in range(2):
        load(file)
        assert names(w.alice, Tag) == {"mine"}
        assert given().get().note == "kept"
        assert AuditEvent.objects.get().key == Tag.objects.get(name="mine").pk


@pytest.mark.parametrize(("model", "field"), [(User, "username"), (Group, "name"), (Role, "slug")])
def test_so_does_one_on_a_user_a_group_or_a_role(w, policy, dump, model, field):
    policy(model, rules={})
    grant(w.alice, "view", on=(row := model.objects.create(**{field: "mine"})))
    file = dump(*OURS, model._meta.label, **BOTH)
    swap(row, field)
    load(file)
    assert names(w.alice, model, field) == {"mine"}


def test_the_holder_is_followed_without_natural_foreign_keys_too(w, dump):
    grant(w.alice, "view", on=w.a1)
    file = dump("auth.user", *OURS, natural_primary=True)
    swap(w.alice, "username")
    load(file)
    assert [names(User.objects.get(username=name), Doc) for name in ("alice", "decoy")] == [{"doc-a1"}, set()]


def test_assignments_conditions_and_the_trail_follow(w, dump):
    assign(w.alice, "viewer", on=w.A)
    assign(w.alice, "permission-viewer", on=w.A)
    grant(w.bob, "view", on=Doc, where={"project__in": [w.pA.pk, 10**6]})
    grant(w.bob, "view", on=w.a1, where={"project": 10**6})
    assign(w.carol, "viewer")
    restrict("viewer", "view", on=Doc, where={"project": w.pA.pk})
    file, events = dump(*OURS, "app.org", "app.project", "app.doc", **BOTH), len(allowed(w.alice, "view", AuditEvent))
    swap(w.A, "name")
    swap(w.pA, "name")
    Doc.objects.create(pk=10**5, name="decoy", project=w.pA)
    load(file)
    assert [names(user, Doc) for user in (w.alice, w.bob, w.carol)] == [{"doc-a1", "doc-a2"}] * 3
    assert len(allowed(w.alice, "view", AuditEvent)) == events == 3


def test_a_realms_events_follow_it(shops, dump):
    w = shops
    assign(w.alice, "permission-viewer")
    grant(w.carol, "view", on=w.north_product)
    file = dump("accesscontrol", **BOTH)
    swap(w.north, "slug")
    w.north.members.set([w.bob])
    load(file)
    assign(w.bob, "permission-viewer")
    assert Realm.objects.get(slug="north") != w.north
    on_products = [
        [each for each in allowed(user, "view", AuditEvent) if each.target_model is Product]
        for user in (w.alice, w.bob)
    ]
    assert [len(each) for each in on_products] == [1, 0]


def test_a_grant_on_a_row_that_is_not_there_is_refused(w, dump):
    grant(w.alice, "view", on=(tag := Tag.objects.create(name="mine")))
    file = dump(*OURS, **BOTH)
    swap(tag, "name")
    with pytest.raises(DeserializationError, match=r"app\.Tag that is not in the database: \['mine'\]"):
        load(file)
    assert names(w.alice, Tag) == set()


def test_so_is_one_whose_row_was_gone_when_it_was_dumped(w, dump):
    grant(w.alice, "view", on=(tag := Tag.objects.create(name="mine")))
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM app_tag")
    file = dump(*OURS, **BOTH)
    Tag.objects.create(pk=tag.pk, name="decoy")
    with pytest.raises(DeserializationError, match="was gone"):
        load(file)


def test_an_event_on_a_row_that_is_not_there_is_about_no_row(w, dump):
    grant(w.carol, "view", on=w.pA)
    file = dump("accesscontrol.auditevent", "accesscontrol.auditscope", **BOTH)
    swap(w.pA, "name")
    swap(w.A, "name")
    load(file)
    grant("viewer", "view", on=AuditEvent)
    assign(w.alice, "viewer", on=[w.A, w.pA])
    assert {each.kind for each in allowed(w.alice, "view", AuditEvent)} == {"assignment"}


@pytest.mark.parametrize("options", [{}, {"natural_foreign": True}])
def test_a_fixture_with_keys_is_loaded_by_key(w, dump, options):
    grant(w.alice, "view", on=(tag := Tag.objects.create(name="mine")))
    file = dump(*OURS, **options)
    swap(tag, "name")
    load(file)
    assert allowed(w.alice, "view", Tag) == {tag}


def test_a_fixture_without_the_newer_fields_loads(w, dump):
    grant(w.alice, "view", on=(tag := Tag.objects.create(name="mine")))
    file = dump("accesscontrol.grant", "app.tag", **BOTH)
    rows = json.loads(file.read_text())
    for row in rows:
        row["fields"] = {name: value for name, value in row["fields"].items() if name not in ("note", "natural_keys")}
    file.write_text(json.dumps(rows))
    given().delete()
    load(file)
    assert allowed(w.alice, "view", Tag) == {tag}


def test_a_projects_own_serializer_shows_no_natural_key(w):
    class Everything(ModelSerializer):
        class Meta:
            model, fields = Grant, "__all__"

    grant(w.alice, "view", on=Tag.objects.create(name="secret"))
    assert "secret" not in str(Everything(given().get()).data)


def test_no_condition_reads_the_field_that_has_no_column(w):
    with pytest.raises(InvalidInput, match="natural_keys"):
        grant(w.alice, "view", on=Grant, where={"natural_keys": "x"})

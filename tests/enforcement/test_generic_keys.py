"""A generic foreign key that names a hidden row is answered as one that names a missing row."""

from functools import partial

import pytest
from django.contrib.contenttypes.models import ContentType
from django.forms import modelform_factory
from rest_framework import serializers
from rest_framework.test import APIClient

from accesscontrol import access, grant
from accesscontrol.enforcement.inputs.forms import guard_form
from tests.app.models import Doc, Note, Remark
from tests.rest.support import serializer, viewset


def kind(model):
    return ContentType.objects.get_for_model(model).pk


@pytest.fixture(autouse=True)
def writer(w, policy):
    policy(Remark)
    grant(w.alice, ["view", "add", "change"], Remark)
    grant(w.alice, "view", w.a1)


@pytest.fixture
def by_serializer(w, serve):
    def send(data, row=None, declared=None):
        serve(remarks=viewset(Remark, declared))
        client = APIClient()
        client.force_authenticate(w.alice)
        response = client.patch(f"/remarks/{row.pk}/", data) if row else client.post("/remarks/", data)
        assert response.status_code in (200, 201, 400)
        return {name: errors[0].code for name, errors in response.data.items()} if response.status_code == 400 else {}

    return send


@pytest.fixture(params=["serializer", "form"])
def errors(request, w, by_serializer):
    """errors(data, row) is the code of each error that the data gets, by field."""

    def by_form(data, row=None):
        form = guard_form(modelform_factory(Remark, fields=list(data))(data, instance=row), access(w.alice))
        return {name: found[0].code for name, found in form.errors.as_data().items()}

    return by_form if request.param == "form" else by_serializer


def test_a_new_row_may_name_only_a_visible_row(w, errors):
    def about(key, model=Doc):
        return errors({"content_type": kind(model), "object_id": key, "text": "x"})

    assert about(w.a1.pk) == about(12345, Note) == {}
    assert about(w.b1.pk) == about(w.b1.pk + 1000) == about(2**62)
    assert list(about(w.b1.pk)) == ["object_id"]


def test_changing_either_half_is_checked(w, errors):
    note = partial(Remark.objects.create, text="x")
    assert list(errors({"object_id": w.b1.pk}, note(about=w.a1))) == ["object_id"]
    assert list(errors({"content_type": kind(Doc)}, note(content_type_id=kind(Note), object_id=w.b1.pk))) == [
        "content_type"
    ]


def test_a_hidden_row_that_is_named_already_may_stay(w, errors):
    assert errors({"content_type": kind(Doc), "object_id": w.b1.pk}, Remark.objects.create(about=w.b1)) == {}


def test_a_serializers_own_check_cannot_tell_hidden_from_missing(w, by_serializer):
    def validate(self, values):
        if not Doc.objects.filter(pk=values["object_id"]).exists():
            raise serializers.ValidationError("No such document.")
        return values

    fields = {
        "type": serializers.IntegerField(source="content_type_id"),
        "key": serializers.CharField(source="object_id"),
    }
    declared = serializer(Remark, ["type", "key"], validate=validate, **fields)
    for type_id, key in [(kind(Doc), w.b1.pk), (kind(Doc), w.b1.pk + 1000), (kind(Doc), "text"), (10**6, 1)]:
        assert by_serializer({"type": type_id, "key": key}, declared=declared) == {"key": "does_not_exist"}


def test_a_field_that_gives_the_row_itself_is_checked(w, by_serializer):
    class About(serializers.IntegerField):
        def to_internal_value(self, data):
            return Doc.objects.get(pk=data)

    declared = serializer(Remark, ["about"], about=About(write_only=True))
    assert by_serializer({"about": w.b1.pk}, declared=declared) == {"about": "does_not_exist"}
    assert by_serializer({"about": w.a1.pk}, declared=declared) == {}

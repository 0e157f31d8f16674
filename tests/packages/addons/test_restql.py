"""django-restql lets the caller choose fields, and name them."""

import pytest
from django_restql.mixins import DynamicFieldsMixin
from rest_framework import serializers

from accesscontrol import grant
from tests.packages.addons.models import Document, Project


class Documents(DynamicFieldsMixin, serializers.ModelSerializer):
    class Meta:
        model = Document
        fields = ["id", "name", "budget", "project"]


class ByMethod(Documents):
    budget = serializers.SerializerMethodField()

    def get_budget(self, row):
        return row.budget


class Projects(DynamicFieldsMixin, serializers.ModelSerializer):
    documents = Documents(many=True, read_only=True)

    class Meta:
        model = Project
        fields = ["name", "documents"]


@pytest.fixture(autouse=True)
def reader(w):
    grant(w.alice, ["view", "change"], w.a)
    grant(w.alice, "view", w.pA)


@pytest.mark.parametrize("serializer", [Documents, ByMethod])
def test_a_protected_field_needs_its_grant_under_any_name(w, call, serializer):
    def ask(query):
        return call(Document, serializer, data={"query": query}).data

    assert ask("{name, budget}") == ask("{name, cost: budget}") == [{"name": "doc-a"}]
    assert ask("{-id, -project}") == [{"name": "doc-a"}]
    grant(w.alice, "view", w.a, fields=["budget"])
    assert ask("{name, cost: budget}") == [{"name": "doc-a", "cost": 71001}]


def test_a_nested_query_leaves_out_hidden_rows_and_fields(w, call):
    Document.objects.create(name="hidden", project=w.pA)
    found = call(Project, Projects, data={"query": "{docs: documents{name, budget}}"}).data
    assert found == [{"docs": [{"name": "doc-a"}]}]


def test_input_is_guarded(w, call):
    assert call(Document, Documents, "patch", w.a, {"name": "new"}).data["name"] == "new"
    assert call(Document, Documents, "patch", w.a, {"budget": 71001}).status_code == 403
    assert call(Document, Documents, "patch", w.a, {"project": w.pB.pk}).status_code == 400

"""A polymorphic serializer hands each row to another serializer, which is guarded as if the view had named it."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from polymorphic.contrib.drf.serializers import PolymorphicSerializer as BuiltIn
from rest_framework import serializers
from rest_polymorphic.serializers import PolymorphicSerializer

from accesscontrol import grant
from tests.packages.addons.models import Asset, Contract


class Assets(serializers.ModelSerializer):
    cost = serializers.IntegerField(source="price", required=False)

    class Meta:
        model = Asset
        fields = ["name", "cost", "project"]


class Contracts(Assets):
    class Meta:
        model = Contract
        fields = ["name", "cost", "project", "party"]


@pytest.fixture(params=[PolymorphicSerializer, BuiltIn])
def either(request, w):
    w.asset = Asset.objects.create(name="asset", project=w.pA, price=5)
    w.contract = Contract.objects.create(name="contract", project=w.pA, price=7, party="x")
    grant(w.alice, ["view", "add", "change"], Asset)
    grant(w.alice, "view", w.pA)
    return type("Either", (request.param,), {"model_serializer_mapping": {Asset: Assets, Contract: Contracts}})


def test_a_renamed_protected_field_needs_its_grant(w, call, either):
    assert [row.get("cost") for row in call(Asset, either).data] == [None, None]
    assert call(Asset, either, row=w.contract).data.keys() == {"name", "project", "party", "resourcetype"}
    grant(w.alice, "view", w.contract, fields=["price"])
    assert {row["name"]: row.get("cost") for row in call(Asset, either).data} == {"asset": None, "contract": 7}


def test_the_number_of_queries_does_not_grow_with_the_page(w, call, either):
    def queries():
        call(Asset, either)
        with CaptureQueriesContext(connection) as found:
            call(Asset, either)
        return len(found)

    grant(w.alice, "view", Asset, fields=["price"], where={"name__startswith": "c"})
    before = queries()
    for number in range(5):
        Contract.objects.create(name=f"c{number}", project=w.pA)
    assert queries() == before


def test_sending_a_hidden_field_is_refused_even_if_it_is_unchanged(w, call, either):
    response = call(Asset, either, "patch", w.contract, {"cost": 7})
    assert (response.status_code, response.data["fields"]) == (403, ["cost"])
    assert call(Asset, either, "patch", w.contract, {"party": "y"}).data["party"] == "y"


def test_a_new_row_can_choose_only_visible_rows(w, call, either):
    def post(**values):
        return call(Asset, either, "post", data={"resourcetype": "Contract", "name": "new", **values})

    assert post(project=w.pB.pk).data["project"][0].code == "does_not_exist"
    assert post(project=w.pA.pk, cost=1).status_code == 403
    assert post(project=w.pA.pk).status_code == 201

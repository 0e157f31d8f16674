from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pytest
from django.contrib.auth.models import User
from django.db.models import F

from accesscontrol import ConfigurationError, InvalidInput, access, assign, grant, me, restrict
from accesscontrol.models import Grant
from tests.app.models import Doc, Specimen
from tests.support import allowed

VALUES = {
    "text": "é%s'\\",
    "number": -3,
    "ratio": 0.1,
    "price": Decimal("9.50"),
    "flag": False,
    "day": date(2020, 1, 2),
    "moment": datetime(2020, 1, 2, 3, 4, 5, 6, UTC),
    "time": time(9, 30),
    "span": timedelta(days=-1, seconds=5),
    "token": UUID(int=1),
    "address": "2001:db8::1",
}


@pytest.mark.parametrize(("name", "value"), VALUES.items())
def test_a_value_of_any_type_survives_being_stored(w, policy, name, value):
    policy(Specimen)
    rows = [Specimen.objects.create(**{name: value}), Specimen.objects.create()]
    grant(w.alice, "view", on=Specimen, where={name: value})
    grant(w.bob, "view", on=rows, where={f"{name}__in": [value]})
    grant(w.carol, "view", on=rows, where={name: None})
    assert allowed(w.alice, "view", Specimen) == allowed(w.bob, "view", Specimen) == {rows[0]}
    assert allowed(w.carol, "view", Specimen) == {rows[1]}


def test_conditions_that_differ_only_in_case_stay_apart(w):
    grant(w.alice, "view", on=w.a1, where={"name__contains": "doc"})
    grant(w.alice, "view", on=w.a2, where={"name__contains": "DOC"})
    assert allowed(w.alice, "view", Doc) == {w.a1, *Doc.objects.filter(pk=w.a2.pk, name__contains="DOC")}


def test_a_malformed_condition_is_refused_and_writes_nothing(w):
    for condition in [
        {}, [], "pages=1", [{"pages": 1}, {}], {"pagse": 1}, {"pages__near": 1}, {"pages": "x"}, {"pages": 1.5},
        {"pages": True}, {"pages": 2**63}, {"pages": [1]}, {"pages": F("id")}, {"pages__range": [1]}, {1: 1},
        {"pages__in": range(1001)}, [{"pages": n} for n in range(21)], {"name__regex": "a"}, {"name": "\0"},
        {"owner__isnull": "yes"}, {"owner__username": "x"}, {"project__org__name": "x"}, {"name": me.password},
        {"name": me.nothing}, {"name": {"$me": "pk"}}, {"project": w.A}, {"_connector": "OR"},
    ]:  # fmt: skip
        with pytest.raises(InvalidInput):
            grant(w.alice, "view", on=Doc, where=condition)
    assert not Grant.objects.filter(user=w.alice).exists()


@pytest.mark.parametrize(
    "condition",
    [
        {"number__in": range(10**30)},
        {"address": "10.0.0"},
        {"moment": "2020-01-01T00:00+16:00"},
        {"time": time(9, 30, tzinfo=UTC)},
        {"day__week_day__iexact": 2},
        {"data__-1": 1},
        {"remarks__startswith": 1},
        {f"data__{2**31}": 1},
    ],
    ids=lambda condition: next(iter(condition)),
)
def test_a_condition_that_some_database_would_fail_on_is_refused(w, policy, condition):
    policy(Specimen, condition_paths=["remarks"])
    with pytest.raises(InvalidInput):
        grant(w.alice, "view", on=Specimen, where=condition)


def test_a_value_from_me_that_does_not_fit_the_column_matches_no_row(w, policy):
    policy(Specimen)
    Specimen.objects.create(address="10.0.0.1", data="a")
    grant(w.alice, "view", on=Specimen, where=[{"address": me.username}, {"data": me.date_joined}])
    assert allowed(w.alice, "view", Specimen) == set()


def test_a_number_is_compared_with_a_json_key_as_text(w, policy):
    policy(Specimen)
    row = Specimen.objects.create(data={"a": "2"})
    grant(w.alice, "view", on=Specimen, where={"data__a__iexact": 2})
    assert allowed(w.alice, "view", Specimen) == {row}


def test_a_condition_reads_a_related_user_but_not_their_password(w, policy):
    policy(Doc, condition_paths=["owner"])
    grant(w.alice, "view", on=Doc, where={"owner__username__startswith": "b"})
    with pytest.raises(InvalidInput, match="password"):
        grant(w.alice, "view", on=Doc, where={"owner__password__startswith": "b"})


def test_a_condition_on_users_reads_their_password_only_if_the_policy_names_it(w, policy):
    condition = {"password__startswith": "b"}
    User.objects.filter(pk=w.bob.pk).update(password="b-hash")
    policy(User, condition_paths=["password"])
    grant(w.alice, "view", on=User, where=condition)
    grant(w.carol, "view", on=User)
    assign(w.carol, "viewer")
    restrict("viewer", "view", on=User, where=condition)
    assert allowed(w.alice, "view", User) == {w.bob} and allowed(w.carol, "view", User)
    policy(User, condition_paths=[])
    with pytest.raises(InvalidInput, match="password"):
        grant(w.bob, "view", on=User, where=condition)
    for user in User.objects.all():
        assert allowed(user, "view", User) == set()


@pytest.mark.parametrize(
    ("condition", "reason"),
    [
        ({"moment__year": 10_000}, "out of range"),
        ({"moment": "2020-01-01T00:00"}, "time zone"),
        ({"ratio": float("inf")}, "ratio"),
        ({"text": me.claims["a\n"]}, "printable"),
        ({"text": {"$me": ["claims"] * 11}}, "at most 10"),
    ],
)
def test_a_value_that_cannot_be_stored_is_refused(w, policy, condition, reason):
    policy(Specimen)
    with pytest.raises(InvalidInput, match=reason):
        grant(w.alice, "view", on=Specimen, where=condition)


def test_a_list_from_a_claim_that_the_principal_lacks_matches_no_row(w):
    grant(w.alice, "view", on=Doc, where=[{"name__in": me.claims["docs"]}, {"name": "doc-a1"}])
    assert allowed(w.alice, "view", Doc) == {w.a1}


def test_a_reference_is_a_value_with_text_keys():
    assert len({me.claims["a"], me.claims["a"], me.claims["b"]}) == 2
    with pytest.raises(TypeError, match="text key"):
        me.claims[0]


def test_what_is_not_a_model_is_not_decided(w):
    with pytest.raises(ConfigurationError, match="not a model"):
        access(w.alice).can_any("view", "app.Doc")

"""Granting and revoking with `where=`."""

from accesscontrol import SIGNED_IN, InvalidInput, grant, me, restrict, revoke
from accesscontrol.models import Grant
from tests.app.models import Doc, Leaflet, Voucher
from tests.granting.support import given, kind, refused
from tests.support import allowed


def test_conditions_take_me_alternatives_and_declared_paths(w):
    Doc.objects.filter(pk=w.a1.pk).update(reviewer=w.alice)
    grant(SIGNED_IN, "change", on=Doc, where=[{"reviewer": me}, {"project__name": "project-B"}])
    assert allowed(w.alice, "change", Doc) == {w.a1, w.b1}
    assert allowed(w.bob, "change", Doc) == {w.b1}
    assert given().get().condition == [{"project__name": "project-B"}, {"reviewer": {"$me": []}}]
    assert revoke(SIGNED_IN, "change", on=Doc, where=[{"project__name": "project-B"}, {"reviewer": me}]) == 1


def test_a_row_grant_with_a_condition_needs_both(w):
    grant(w.alice, "view", on=[w.a1, w.b1], where={"project": w.pA})
    assert allowed(w.alice, "view", Doc) == {w.a1}


def test_revoke_finds_a_condition_that_was_saved_in_another_spelling(w):
    Grant.objects.create(user=w.alice, content_type=kind(Doc), mask=4, condition={"pages__in": [2, "1"]})
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
    assert revoke(w.alice, "view", on=Doc, where={"pages__in": [1, 2]}) == 1


def test_conditions_at_the_limits_are_accepted(w):
    grant(w.alice, "view", on=Doc, where={"pages__in": range(1000)})
    grant(w.bob, "view", on=Doc, where=[{"pages": number} for number in range(2, 22)])
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
    assert allowed(w.bob, "view", Doc) == set()


MALFORMED = [
    ({}, "non-empty"),
    ([], "non-empty"),
    ("status=draft", "non-empty"),
    ({"staus": "draft"}, "Did you mean 'status'"),
    ({"pages": "many"}, "pages"),
    ({"pages": 2**70}, "out of range"),
    ({"name": "a\0"}, "NUL"),
    ({"name__regex": ".*"}, "lookup"),
    ({"name": {"a": 1}}, "single value"),
    ({"pages__in": 3}, "list"),
    ({"owner__isnull": "yes"}, "true or false"),
    ({"owner__username": "bob"}, "condition_paths"),
    ({"project__org__name": "x"}, "condition_paths"),
    ({"name": me.password}, "password"),
    ({"name": me.delete}, "delete"),
    ({"pages__in": range(1001)}, "1,000"),
    ([{"pages": number} for number in range(21)], "20 lookups"),
]


def test_a_malformed_condition_is_named_and_writes_nothing(w):
    for where, cause in MALFORMED:
        for call in (grant, restrict):
            with refused(InvalidInput, cause) as caught:
                call("viewer", "view", on=Doc, where=where)
            assert caught.value.argument == "where"


def test_one_call_writes_conditional_grants_on_rows_with_different_kinds_of_key(w, policy):
    policy(Leaflet)
    policy(Voucher)
    rows = [w.a1, Leaflet.objects.create(slug="leaflet"), Voucher.objects.create()]
    grant(w.alice, "view", on=rows, where={"pk__isnull": False})
    assert [allowed(w.alice, "view", type(row)) for row in rows] == [{row} for row in rows]


def test_a_condition_that_no_longer_compiles_does_not_block_a_revoke(w):
    for pages in (1, 2):
        grant(w.bob, "view", on=Doc, where={"pages": pages})
    Grant.objects.filter(pk=given().latest("pk").pk).update(condition=[{"gone": 1}])
    revoke(w.bob, "view", on=Doc, where={"pages": 1})
    assert [each.condition for each in given()] == [[{"gone": 1}]]

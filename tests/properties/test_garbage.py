"""Whatever is sent as a stored condition or a signed identifier, only our own errors come back."""

import datetime
import json
from dataclasses import replace
from decimal import Decimal
from time import time
from uuid import UUID

import pytest
from django.core import signing
from django.db import DataError, IntegrityError, transaction
from hypothesis import given
from hypothesis import strategies as st
from rest_framework.exceptions import ParseError

from accesscontrol import access, assign, grant, me, restrict
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import Grant, Restriction, Role
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.registry import registry
from accesscontrol.rest.exposure import signed_ids
from tests.app import models
from tests.app.models import Process, Profile, Specimen
from tests.properties.budget import examples, tally
from tests.properties.stage import undone

# Coverage must not depend on what happens to be generated.
pytestmark = pytest.mark.no_cover

MOMENT = datetime.datetime(2026, 3, 29, 1, 30, tzinfo=datetime.UTC)
#: By column: a value that a row has, then others that are nearly fit for it.
VALUES = {
    "text": ["Ab", "ab", "ab ", "", "%", "_", "\\", "á", "😀", "%s", "%(now)s", "'", "x" * 1000, "x" * 1001],
    "body": ["Ab", "", "\n", "\0", "\ud800"],
    "number": [1, 0, -1, 2**31, -(2**31) - 1, 2**63 - 1, -(2**63), 2**63, "1", 1.0, 1.5, "\u0661"],
    "ratio": [0.1, 1e308, 5e-324, -0.0, 10**400, "nan", "inf", float("nan")],
    "price": ["1.50", 1.5, "1e59", "1e-59", "1e9999", "NaN", "sNaN", "0." + "1" * 900, Decimal("1.505")],
    "flag": [True, False, 1, "t", "yes"],
    "day": ["2026-03-29", "0001-01-01", "9999-12-31", "2026-02-30", MOMENT, MOMENT.date()],
    "moment": [MOMENT.isoformat(), "0002-01-01T00:00+23:59", "9998-12-31T23:59-23:59", "2026-03-29", MOMENT],
    "time": ["01:30", "23:59:59.999999", "24:00", "01:30+02:00", MOMENT.timetz(), MOMENT],
    "span": ["1 00:00:00", "-1 00:00:01", "99999999 00:00:00", "P1D", "9" * 30, datetime.timedelta(days=-2)],
    "token": [str(UUID(int=1)), UUID(int=1), 1, -1, "0000", "g" * 32],
    "address": ["10.0.0.1", "::1", "::ffff:10.0.0.1", "10.0.0", "10.0.0.1/8", "", " ", "a:b", "fe80::1%eth0"],
    "data": ["a", 1, 1.5, True, "null", '"', "{", 2**63 - 1],
    "upload": ["a.txt", ""],
}
FIELDS = [*VALUES, "id", "pk", "double", "process", "process_id", "process__code", "process__id", "remarks", "", "no"]
TRANSFORMS = {
    "day": ["year", "iso_year", "month", "week_day", "quarter"],
    "moment": ["year", "iso_year", "date", "time", "hour", "week", "date__year", "time__second"],
    "time": ["hour", "second"],
    "data": ["a", "0", "-1", "a__b", "9" * 30, '"', "'", "%s", "%", "\\", "$", "*", "a b", "é", "\u0661", "²", ""],
}
LOOKUPS = [*sorted(stored_conditions.LOOKUPS), "regex", "has_key", "contained_by", "nothing", ""]
STEPS = ["id", "pk", "username", "password", "profile", "level", "department", "groups", "claims", "date_joined", ""]

text = st.text(st.characters(exclude_categories=()), max_size=8)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | text
anything = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(text, inner), max_leaves=6)
references = st.lists(st.sampled_from(STEPS), max_size=3).map(lambda steps: {"$me": steps})
foreign = st.sampled_from([value for values in VALUES.values() for value in values])
odd = st.sampled_from([me, b"a", range(10**30), range(3), {1}, object, Process(), {"$me": 1}, 1j])


@st.composite
def lookups(draw):
    """Mostly near misses, since pure noise is refused at the first step."""
    field = draw(st.sampled_from(FIELDS))
    transform = [draw(st.sampled_from(TRANSFORMS[field]))] if field in TRANSFORMS and draw(st.booleans()) else []
    name = draw(st.sampled_from(["exact", "in", *LOOKUPS]))
    near = st.sampled_from(VALUES.get(field, VALUES["number"]) + VALUES["number"] * len(transform))
    value = draw(st.sampled_from([near] * 8 + [foreign, foreign, references, references, anything, odd]))
    if name == "isnull":
        value = st.booleans() | value
    if name in ("in", "range") and draw(st.integers(0, 7)):
        value = st.lists(value, min_size=2 * (name == "range"), max_size=2)
    return "__".join([field, *transform, name]), draw(value)


alternatives = st.lists(lookups(), min_size=1, max_size=2).map(dict)
shapes = [lookups().map(lambda pair: dict([pair]))] * 6 + [st.lists(alternatives, max_size=2), anything, odd]
# None stands for no condition at all.
garbage = st.sampled_from(shapes).flatmap(lambda shape: shape).filter(lambda where: where is not None)


@pytest.fixture
def specimens(w, policy):
    policy(Specimen, condition_paths=["process", "remarks"])
    Profile.objects.create(user=w.alice, department="Ab", level=1)
    assign(w.alice, Role.objects.create(slug="limited"))
    grant(w.alice, "change", on=Specimen)
    full = {name: Specimen._meta.get_field(name).to_python(values[0]) for name, values in VALUES.items()}
    Specimen.objects.create(**full, process=Process.objects.create(code=1))
    Specimen.objects.create(text="ab", number=-1, flag=False, price=0, data={"a": 1, "0": "a", "é": {"b": None}})
    Specimen.objects.create(text="", data=[1, "a"])
    Specimen.objects.create()
    return list(Specimen.objects.all())


def allowed(user, action, rows):
    listed = set(access(user).filter(action, Specimen))
    assert listed == {row for row in rows if access(user).can(action, row)}
    return listed


def check_condition(user, rows, where):
    with undone():
        try:
            grant(user, "view", on=Specimen, where=where)
        except InvalidInput as error:
            assert len(str(error)) < 2000
            with pytest.raises(InvalidInput):
                restrict("limited", "change", on=Specimen, where=where)
            tally["conditions that were refused"] += 1
            return
        restrict("limited", "change", on=Specimen, where=where)
        stored = Grant.objects.get(user=user, condition__isnull=False).condition
        assert sum(map(len, stored)) <= stored_conditions.MAX_LOOKUPS
        stored_conditions.decode(registry.get(Specimen), stored)
        assert allowed(user, "view", rows) == allowed(user, "change", rows)
        tally["conditions that were accepted"] += 1


def test_a_condition_is_refused_or_else_runs(w, specimens):
    @examples(150)
    @given(garbage)
    def run(where):
        check_condition(w.alice, specimens, where)

    run()
    assert tally["conditions that were accepted"] and tally["conditions that were refused"]


def test_garbage_in_the_table_opens_nothing(w, specimens):
    grant(w.alice, "view", on=Specimen, where={"number": 1})
    restrict("limited", "change", on=Specimen, where={"number": 1})

    @examples(60)
    @given(garbage)
    def run(where):
        try:
            stored = json.loads(json.dumps(where, allow_nan=False, default=str))
        except ValueError:
            return
        with undone():
            try:
                with transaction.atomic():
                    Grant.objects.filter(user=w.alice, condition__isnull=False).update(condition=stored)
                    Restriction.objects.update(condition=stored)
            except (DataError, IntegrityError):
                return  # Not every database can hold every JSON value.
            found = allowed(w.alice, "view", specimens)
            assert found == allowed(w.alice, "change", specimens)
            try:
                stored_conditions.decode(registry.get(Specimen), stored)
            except InvalidInput:
                assert not found
            tally["conditions written straight to the table"] += 1

    run()


@examples(10)
@given(lookup_count=st.integers(18, 23), value_count=st.integers(975, 990))
def test_the_limits_are_exact(lookup_count, value_count):
    policy = registry.get(models.Doc)
    where = [{"pages__in": list(range(value_count))}, *({"pages": each} for each in range(lookup_count - 1))]
    if lookup_count <= 20 and value_count + lookup_count - 1 <= 1000:
        assert len(stored_conditions.encode(policy, where)) == lookup_count
    else:
        with pytest.raises(InvalidInput):
            stored_conditions.encode(policy, where)


def test_only_an_identifier_that_we_issued_is_read(w):
    ref = signed_ids.Ref("app.doc", "1", str(w.alice.pk), "docs.list", None, ["update"], int(time()) + 3600)
    issued = ref.sign()
    at = st.integers(0, len(issued))
    spliced = st.builds(
        lambda start, cut, new: issued[:start] + new + issued[start + cut :], at, st.integers(0, 3), text
    )
    others = [replace(ref, user=None), replace(ref, user=str(w.bob.pk)), replace(ref, expires=int(time()) - 1)]
    signed_elsewhere = anything.map(lambda value: signing.dumps(value))
    noise = st.text("aA0.:-_= ", max_size=60) | text | st.integers(4000, 5000).map(":".__mul__)

    @examples(150)
    @given(spliced | noise | signed_elsewhere | st.sampled_from([each.sign() for each in others]))
    def run(sent):
        if sent == issued:
            assert signed_ids.read(sent, access(w.alice)) == ref
            return
        with pytest.raises(ParseError) as refusal:
            signed_ids.read(sent, access(w.alice))
        assert refusal.value.detail["code"] == "INVALID_IDENTIFIER"
        tally["identifiers that were refused"] += 1

    run()


@examples(100)
@given(
    model=st.sampled_from([model for name, model in sorted(vars(models).items()) if name.endswith("Keyed")]),
    key=scalars | foreign,
)
def test_an_identifier_names_no_row_by_a_garbage_key(model, key):
    ref = signed_ids.Ref(model._meta.label_lower, "no such key", None, "docs.list", None, [], 0)
    assert not ref.identifies(model, key)

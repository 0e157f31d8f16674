from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pytest

from accesscontrol import access, assign, grant, granted
from accesscontrol.models.row_keys import canonical_text
from tests.app import engine_models as m
from tests.factories import RoleFactory
from tests.support import allowed

pytestmark = pytest.mark.usefixtures("either_size")

KEYS = {
    m.UUIDKeyed: (UUID(int=1), UUID(int=2)),
    m.SlugKeyed: ("1", "01"),
    m.CaseKeyed: ("abc", "ABC"),
    m.AddressKeyed: ("2001:db8::1", "192.0.2.1"),
    m.BigKeyed: (2**53 + 1, 2**53),
    m.LinkKeyed: (UUID(int=2), UUID(int=1)),
    m.DateKeyed: (date(2026, 1, 2), date(2026, 2, 1)),
    m.TimeKeyed: (datetime(2026, 1, 2, 3, 4, 5, 6, UTC), datetime(2026, 1, 2, 3, 4, 5, 0, UTC)),
    m.DecimalKeyed: (Decimal("10.50"), Decimal("105")),
}
every_key = pytest.mark.parametrize("model", KEYS, ids=lambda model: model.__name__)


@pytest.fixture
def pairs(db, policy):
    for model in KEYS:
        policy(model)
    return {model: [model.objects.create(pk=key) for key in keys] for model, keys in KEYS.items()}


def test_each_kind_of_key_lists_exactly_its_granted_row(w, pairs):
    for first, second in pairs.values():
        grant(w.alice, "view", on=first)
        grant(w.bob, "view", on=second)
    for model, (first, second) in pairs.items():
        assert allowed(w.alice, "view", model) == {first}
        assert allowed(w.bob, "view", model) == {second}
        assert allowed(w.carol, "view", model) == set()


@every_key
def test_a_role_on_a_parent_with_any_key_covers_its_children_alone(w, pairs, policy, model):
    name, role = model._meta.model_name, RoleFactory()
    policy(m.KeyedChild, parent=name)
    children = [m.KeyedChild.objects.create(**{name: row}) for row in (*pairs[model], None)]
    grant(role, "view", on=m.KeyedChild)
    assign(w.alice, role, on=pairs[model][0])
    assert allowed(w.alice, "view", m.KeyedChild) == {children[0]}


@every_key
def test_the_complement_of_a_grant_is_the_other_row(w, pairs, policy, model):
    policy(model, rules={"change": ~granted("view")})
    grant(w.alice, "view", on=pairs[model][0])
    assert allowed(w.alice, "change", model) == {pairs[model][1]}


@pytest.mark.parametrize("model", [m.UUIDKeyed, m.SlugKeyed, m.BigKeyed, m.DateKeyed, m.AddressKeyed])
def test_a_text_column_can_hold_any_kind_of_key(w, pairs, policy, model):
    policy(m.KeyedChild, rules={"view": granted(on="reference", model=model)})
    children = [m.KeyedChild.objects.create(reference=canonical_text(row.pk)) for row in pairs[model]]
    m.KeyedChild.objects.create(reference=None)
    grant(w.alice, "view", on=pairs[model][0])
    assert allowed(w.alice, "view", m.KeyedChild) == {children[0]}


@pytest.mark.parametrize("model", [m.UUIDKeyed, m.BigKeyed, m.DateKeyed, m.DecimalKeyed])
def test_a_key_given_as_text_names_the_same_row(w, pairs, model):
    grant(w.alice, "view", on=pairs[model][0])
    assert [access(w.alice).can("view", model(pk=str(key))) for key in KEYS[model]] == [True, False]

"""Under `enforced()`, a stored row becomes a multi-table child, or stops being one."""

from contextlib import contextmanager

import pytest
from django.db.models import Model

from accesscontrol import AccessDenied, enforced, grant, unassign, unrestricted
from accesscontrol.models import Assignment
from accesscontrol.testing import assert_no_leaks
from tests.app.models import Asset, Contract, Lease, Licence


@pytest.fixture
def asset(w, policy):
    """Alice views it, but not its price."""
    for model in (Asset, Contract):
        policy(model, protected_fields=["price"])
    row = Asset.objects.create(name="old", price=70)
    grant(w.alice, "view", on=row)
    return row


@pytest.fixture
def promoter(w, asset):
    grant(w.alice, "change", on=asset)
    grant(w.alice, ["view", "add"], on=Contract)
    return w.alice


def state():
    return list(Asset.objects.order_by("pk").values_list("name", "price", "contract__signed"))


@contextmanager
def refused(user):
    before = state()
    with enforced(user), pytest.raises(AccessDenied):
        yield
    assert state() == before


def by_link(asset, **values):
    row = Contract(asset_ptr=asset, **{"name": asset.name, "signed": True, **values})
    row.save()
    return row


def by_copy(asset):
    row = Contract(asset_ptr=asset, signed=True)
    vars(row).update(vars(asset))
    row.save()
    return row


def raw(asset):
    row = Contract(asset_ptr=asset, signed=True)
    row.save_base(raw=True)
    return row


def by_create(asset):
    return Lease.objects.create(contract_ptr_id=asset.pk, name="old", signed=True)


@pytest.mark.parametrize("promote", [by_link, by_copy, raw, by_create])
@pytest.mark.parametrize("first", [0, 1])
def test_promoting_needs_change_and_add_and_keeps_hidden_values(w, asset, promote, first):
    needed = [("change", asset), ("add", Contract)]
    for action, on in (needed[first], needed[1 - first]):
        with refused(w.alice):
            promote(Asset.objects.get())
        grant(w.alice, action, on=on)
    with enforced(w.alice):
        row = promote(Asset.objects.get())
        assert row.price is None and 70 not in vars(row).values()
    assert state() == [("old", 70, True)]


def test_a_hidden_row_is_not_promoted(promoter):
    hidden = Asset.objects.create(name="hidden")
    grant(promoter, "change", on=hidden)
    with refused(promoter):
        raw(hidden)


@pytest.mark.parametrize("first", [0, 1])
def test_a_new_value_for_an_inherited_field_must_pass_both_policies(promoter, asset, first):
    for model in [(Asset, Contract), (Contract, Asset)][first]:
        with refused(promoter):
            by_link(asset, price=5)
        grant(promoter, ["add", "change"], on=model, fields=["price"])
    with enforced(promoter):
        by_link(asset, price=5, name="new")
    assert state() == [("new", 5, True)]


def test_the_childs_own_fields_and_conditions_count(w, asset, policy):
    policy(Contract, protected_fields=["price", "signed"])
    grant(w.alice, "change", on=asset)
    grant(w.alice, "add", on=Contract, where={"name": "old"})
    for values in ({"signed": True}, {"signed": False, "name": "other"}):
        with refused(w.alice):
            by_link(asset, **values)
    with enforced(w.alice):
        by_link(asset, signed=False)
    assert state() == [("old", 70, False)]


def test_the_child_is_checked_again_as_it_was_stored(w, asset, monkeypatch):
    def save_base(row, **kwargs):
        Model.save_base(row, **kwargs)
        Asset.objects.update(name="other")

    grant(w.alice, "change", on=asset)
    grant(w.alice, "add", on=Contract, where={"name": "old"})
    monkeypatch.setattr(Contract, "save_base", save_base, raising=False)
    with refused(w.alice):
        by_link(asset)


def test_promoting_does_not_show_a_hidden_value(promoter, asset):
    grant(promoter, "view", on=Contract, fields=["price"])
    with refused(promoter):
        raw(asset)
    grant(promoter, "view", on=asset, fields=["price"])
    with enforced(promoter):
        raw(asset)
        assert Contract.objects.get().price == 70


def test_a_promoted_row_gives_no_creator_role(promoter, asset, policy):
    policy(Contract, creator_role="editor")
    with enforced(promoter):
        raw(asset)
        new = Contract.objects.create(name="new")
    assert Assignment.objects.count() == 1 and unassign(promoter, "editor", on=new) == 1


def test_report_mode_tells_only_of_a_refused_promotion(promoter, asset, w):
    with assert_no_leaks(), enforced(promoter):
        raw(asset)
    other = Asset.objects.create()
    with pytest.raises(AssertionError, match="refuse"), assert_no_leaks(), enforced(promoter):
        raw(other)


def test_an_instance_cannot_be_pointed_at_another_parent_row(promoter, asset, policy, monkeypatch):
    policy(Licence)
    hidden, licence = Asset.objects.create(name="hidden"), Licence.objects.create(code="x")
    grant(promoter, ["view", "change"], on=Licence)
    grant(promoter, "change", on=Asset, where={"name": "old"})
    licence.id = licence.asset_ptr_id = hidden.pk
    with refused(promoter):
        licence.save()

    def save_base(row, **kwargs):
        row.id = row.pk = hidden.pk
        Model.save_base(row, **kwargs)

    monkeypatch.setattr(Contract, "save_base", save_base, raising=False)
    with refused(promoter):
        by_link(asset)


def test_a_hidden_value_survives_an_unrestricted_promotion(w, asset):
    with enforced(w.alice):
        loaded = Asset.objects.get()
        with unrestricted():
            by_copy(loaded)
    assert state() == [("old", 70, True)]


def test_a_child_without_its_own_key_is_still_the_stored_row(promoter, asset):
    raw(asset)
    with enforced(promoter):
        row = Contract.objects.get()
    row.pk = None
    with refused(promoter):
        row.save()
    row.save()
    assert state() == [("old", 70, True)]


@pytest.mark.parametrize(
    "demote", [lambda row: row.delete(keep_parents=True), lambda row: row.delete(None, True)], ids=["named", "placed"]
)
def test_keeping_the_parent_needs_view_on_its_fields(w, policy, demote):
    policy(Asset)
    policy(Contract, protected_fields=["price", "signed"])
    row = Contract.objects.create(name="old", price=70)
    grant(w.alice, "view", on=Asset)
    grant(w.alice, ["view", "delete"], on=row)
    with refused(w.alice):
        demote(Contract.objects.get())
    grant(w.alice, "view", on=row, fields=["price"])
    with enforced(w.alice):
        demote(Contract.objects.get())
    assert state() == [("old", 70, None)]


def test_a_parent_that_stays_under_the_same_policy_may_be_kept(w, policy):
    policy(Asset, protected_fields=["price"])
    grant(w.alice, ["view", "delete"], on=Contract.objects.create(name="old", price=70))
    with enforced(w.alice):
        Contract.objects.get().delete(keep_parents=True)
        assert Asset.objects.get().price is None

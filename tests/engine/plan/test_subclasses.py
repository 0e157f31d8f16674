"""A row is decided by the policy of its most derived class, whichever class loads it."""

from itertools import product

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import AccessDenied, access, assign, grant, granted, may, predicate, revoke, unassign, where, who
from accesscontrol.exceptions import InvalidInput
from accesscontrol.models import Grant
from tests.app.models import Asset, Attachment, Contract, Lease, Licence
from tests.engine.support import sized
from tests.inspection.checks.support import reported
from tests.support import allowed


@pytest.fixture
def a(w, policy):
    for model in (Asset, Contract, Lease, Licence):
        policy(model)
    w.plain = Asset.objects.create(name="plain", org=w.A)
    w.contract = Contract.objects.create(name="contract", org=w.A)
    w.lease = Lease.objects.create(name="lease", signed=True, org=w.B)
    w.licence = Licence.objects.create(name="licence", code="x", org=w.B)
    return w


def as_asset(row):
    return Asset.objects.get(pk=row.id)


def names(user, action="view"):
    """The assets allowed, after making sure that every class and every way of asking agrees."""
    found = {row.name for row in allowed(user, action, Asset)}
    assert found == {row.name for row in Asset.objects.all() if user in who(action, row)}
    for model in (Contract, Lease, Licence):
        assert {row.name for row in allowed(user, action, model)} == found & {row.name for row in model.objects.all()}
    return found


def attachments(user):
    return {row.asset and row.asset.name for row in allowed(user, "view", Attachment)}


def attach_to_all():
    Attachment.objects.bulk_create(Attachment(asset=asset) for asset in [None, *Asset.objects.all()])


@pytest.mark.parametrize("model", [Asset, Contract, Lease, Licence])
def test_a_grant_on_a_model_covers_the_rows_of_that_very_class(a, model):
    grant(a.alice, "view", on=model)
    assert names(a.alice) == {"plain" if model is Asset else model.__name__.lower()}
    assert not access(a.alice).can("view", Asset)
    assert not access(a.bob).can_any("view", Asset)


def test_grants_on_every_class_cover_the_model(a):
    for model in (Asset, Contract, Lease, Licence):
        grant(a.alice, "view", on=model)
    assert access(a.alice).can("view", Asset)


def test_any_rules_of_parent_and_children_agree_with_the_rows_own_class(a, policy):
    cheap = predicate(lambda principal, row: row.name.startswith("l"))
    for top, middle in product([~where(name="plain"), cheap], [where(signed=False), ~cheap, ~where(org=a.A)]):
        policy(Asset, rules={"view": top})
        policy(Contract, rules={"view": middle})
        policy(Lease, rules={"view": where(signed=True, org=a.B)})
        own = {row.name for row in (a.plain, a.contract, a.lease, a.licence) if access(a.alice).can("view", row)}
        assert names(a.alice) == own >= {"lease"}


@sized
@pytest.mark.parametrize("name", ["contract", "lease", "licence"])
def test_a_grant_on_a_row_is_one_grant_whichever_class_names_it(a, name):
    row = getattr(a, name)
    grant(a.alice, "view", on=[as_asset(row), a.plain])
    assert names(a.alice) == {name, "plain"}
    assert revoke(a.alice, "view", on=row) == 1
    grant(a.alice, "view", on=row)
    assert revoke(a.alice, "view", on=Asset.objects.all()) == 2
    assert names(a.alice) == set()


def test_a_grant_that_was_stored_on_the_parent_gives_nothing_and_is_reported(a):
    Contract.objects.filter(pk=a.contract.pk).delete()
    grant(a.alice, "view", on=a.plain)
    assert not reported("W002", "", databases=["default"])
    Contract(asset_ptr=a.plain).save_base(raw=True)
    assert names(a.alice) == set()
    assert reported("W002", "that the policy of app.Contract decides", databases=["default"])
    assert revoke(a.alice, "view", on=a.plain) == 1


def test_a_row_of_two_sibling_classes_needs_both(a):
    Licence(asset_ptr_id=a.contract.pk, code="both").save_base(raw=True)
    grant(a.alice, "view", on=Contract)
    assert allowed(a.alice, "view", Asset) == set()
    grant(a.alice, "view", on=Licence)
    assert {row.name for row in allowed(a.alice, "view", Asset)} == {"contract", "licence"}


def test_an_action_that_only_the_parent_has_is_denied_on_children(a, policy):
    policy(Asset, actions={"archive": 32})
    policy(Contract, actions={"sign": 32})
    policy(Attachment, rules={"view": granted("archive", on="asset")})
    attach_to_all()
    grant(a.alice, "archive", on=Asset)
    grant(a.alice, "sign", on=Contract)
    assert allowed(a.alice, "archive", Asset) == {a.plain}
    assert not access(a.alice).can("archive", as_asset(a.contract), "name")
    assert attachments(a.alice) - {None} == {"plain"}
    with pytest.raises(InvalidInput, match="Contract"):
        grant(a.bob, "archive", on=as_asset(a.contract))
    assert revoke(a.bob, "archive", on=Asset.objects.all()) == 0
    a.bob.is_superuser = True
    assert access(a.bob).can("archive", as_asset(a.contract))
    access(a.bob).save(as_asset(a.contract))


def test_a_field_that_only_the_child_protects(a, policy):
    policy(Contract, protected_fields=["price"])
    for model in (Asset, Contract):
        grant(a.alice, ["view", "change"], on=model)
    assert list(access(a.alice).filter("view", Asset, "price")) == [a.plain]
    row = as_asset(a.contract)
    assert not access(a.alice).explain("view", row, "price")
    row.price = 5
    with pytest.raises(AccessDenied):
        access(a.alice).save(row)
    grant(a.alice, "change", on=row, fields="price")
    access(a.alice).save(row)


def test_writes_through_the_parent_follow_the_childs_policy(a, policy):
    policy(Contract, after_change=where(price__gt=0), parent="org")
    grant(a.alice, ["add", "change", "delete"], on=Asset)
    row = as_asset(a.contract)
    row.price = 1
    for write in (access(a.alice).save, access(a.alice).delete):
        with pytest.raises(AccessDenied):
            write(row)
    grant(a.alice, "change", on=Contract)
    access(a.alice).save(row)
    for values in ({"price": 0}, {"org_id": a.B.pk}):
        vars(row := as_asset(a.contract)).update(values)
        with pytest.raises(AccessDenied):
            access(a.alice).save(row)


def test_adding_a_plain_row_is_the_parents_matter(a):
    grant(a.alice, "add", on=Asset)
    grant(a.bob, "add", on=Contract)
    assert access(a.alice).can("add", Asset)
    assert not access(a.bob).can_any("add", Asset)
    access(a.alice).save(Asset())
    access(a.bob).save(Contract())
    for user, row in [(a.bob, Asset()), (a.alice, Contract())]:
        with pytest.raises(AccessDenied):
            access(user).save(row)


def test_a_public_parent_does_not_publish_its_children(a, policy):
    policy(Asset, public={"view": where(price=0)})
    policy(Lease, public={"view": where(signed=True)})
    assert {row.name for row in allowed(AnonymousUser(), "view", Asset)} == {"plain", "lease"}


@sized
@pytest.mark.parametrize("rule", [may("view", on="asset"), granted(on="asset")], ids=["may", "granted"])
def test_rules_across_a_key_to_the_parent(a, policy, rule):
    policy(Attachment, rules={"view": rule})
    attach_to_all()
    grant(a.alice, "view", on=Asset)
    grant(a.bob, "view", on=[a.lease, a.licence])
    assert attachments(a.alice) - {None} == {"plain"}
    assert attachments(a.bob) == {"lease", "licence"}


def test_a_grant_that_needs_no_related_row_still_leaves_children_out(a, policy):
    policy(Attachment, rules={"view": granted(on="asset", transitive=False)})
    attach_to_all()
    grant(a.alice, "view", on=Asset)
    assert attachments(a.alice) == {None, "plain"}


@sized
def test_a_role_on_a_child_covers_what_is_below_its_parent_row(a, policy):
    policy(Asset, parent="within")
    policy(Attachment, parent="asset")
    Asset.objects.create(name="inside", within=a.contract)
    attach_to_all()
    for model in (Asset, Contract, Attachment):
        grant("viewer", "view", on=model)
    assign(a.alice, "viewer", on=as_asset(a.contract))
    assert names(a.alice) == attachments(a.alice) == {"contract", "inside"}
    assert unassign(a.alice, "viewer", on=a.contract) == 1


def test_the_cap_counts_what_a_role_on_a_child_gives_below_it(a, policy):
    policy(Attachment, parent="asset")
    grant("viewer", "view", on=Attachment)
    grant(a.alice, ["view", "share"], on=Contract)
    with pytest.raises(AccessDenied, match="attachment"):
        assign(a.bob, "viewer", on=a.contract, by=a.alice)
    grant(a.alice, "view", on=Attachment)
    assign(a.bob, "viewer", on=a.contract, by=a.alice)


def test_who_shares_the_parent_cannot_share_a_child(a):
    grant(a.alice, ["view", "share"], on=Asset)
    with pytest.raises(AccessDenied):
        grant(a.bob, "view", on=as_asset(a.contract), by=a.alice)
    grant(a.bob, "view", on=Asset, by=a.alice)
    assert names(a.bob) == {"plain"}


@pytest.mark.parametrize("rule", [may("view", on="asset_ptr"), granted(on="asset_ptr")], ids=["may", "granted"])
def test_a_child_may_ask_for_its_parents_answer(a, policy, rule):
    policy(Contract, rules={"view": rule})
    policy(Attachment, rules={"view": granted(on="asset")})
    attach_to_all()
    grant(a.alice, "view", on=as_asset(a.contract))
    assert Grant.objects.get(user=a.alice).target_model is Asset
    assert names(a.alice) == attachments(a.alice) == {"contract"}


def test_a_circle_through_the_parent_gives_no_access(a, policy):
    Asset.objects.filter(pk=a.contract.pk).update(within=a.plain)
    Contract.objects.create(name="second", within=a.contract)
    grant(a.alice, "view", on=Asset)
    policy(Contract, rules={"view": may("view", on="within")})
    assert names(a.alice) == {"plain", "contract"}
    policy(Contract, rules={"view": ~may("view", on="within")})
    assert names(a.alice) == {"plain"}

"""`grant()`, `assign()`, `restrict()`, and the calls that undo them."""

import pytest
from django.contrib.auth.models import AnonymousUser, Permission
from django.db import transaction
from django.utils.functional import SimpleLazyObject

from accesscontrol import (
    EVERYONE,
    SIGNED_IN,
    InvalidInput,
    access,
    assign,
    grant,
    granted,
    restrict,
    revoke,
    unassign,
    unrestrict,
)
from accesscontrol.models import Assignment, Restriction, Role
from tests import factories
from tests.app.models import Doc, DocProxy, Leaflet, Memo, Product, Project, Tag, Voucher
from tests.granting.support import DRAFT, given, role_with, statements
from tests.support import allowed


def test_a_row_grant_covers_that_row_alone(w):
    grant(w.alice, "view", on=w.pA)
    assert allowed(w.alice, "view", Project) == {w.pA}
    assert allowed(w.alice, "view", Doc) == allowed(w.alice, "change", Project) == set()
    assert allowed(w.bob, "view", Project) == set()


def test_bits_merge_in_one_row_which_goes_with_its_last_bit(w):
    for actions in ("view", ["publish", "share"], "view"):
        grant(w.alice, actions, on=w.a1)
    assert given().get().mask == 4 | 32 | 2**52
    assert revoke(w.alice, "delete", on=w.a1) == 0
    assert revoke(w.alice, ["view", "share"], on=w.a1) == 1
    assert allowed(w.alice, "view", Doc) == set()
    assert allowed(w.alice, "publish", Doc) == {w.a1}
    assert revoke(w.alice, "publish", on=w.a1) == 1
    assert not given().exists()


VARIANTS = ["row", "other row", "model", "where", "other where", "field"]


@pytest.mark.parametrize("variant", VARIANTS)
def test_revoke_ends_only_the_grant_with_the_same_arguments(w, variant):
    extras = [{}, {"on": w.a2}, {"on": Doc}, {"where": DRAFT}, {"where": {"pages": 1}}, {"fields": "secret"}]
    variants = {name: {"on": w.a1, **extra} for name, extra in zip(VARIANTS, extras, strict=True)}
    for arguments in variants.values():
        grant(w.alice, "view", **arguments)
        grant(w.bob, "view", **arguments)
    assert [revoke(w.alice, "view", **variants[variant]) for _ in range(2)] == [1, 0]
    assert (given().filter(user=w.alice).count(), given().filter(user=w.bob).count()) == (5, 6)


def test_rows_may_be_a_queryset_a_manager_a_generator_or_of_mixed_models(w):
    grant(w.alice, "view", on=w.pA.docs)
    grant(w.alice, "change", on=Doc.objects.order_by("-name")[:1])
    grant(w.alice, "delete", on=(row for row in [w.a1, w.a1, w.pB]))
    grant(w.alice, "publish", on=[])
    grant(w.alice, "publish", on=Doc.objects.none())
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}
    assert allowed(w.alice, "change", Doc) == {w.b1}
    assert (allowed(w.alice, "delete", Doc), allowed(w.alice, "delete", Project)) == ({w.a1}, {w.pB})
    assert revoke(w.alice, "view", on=[]) == 0
    assert allowed(w.alice, "publish", Doc) == set()


def test_a_proxy_a_child_and_a_lazy_object_name_the_same_rows(w):
    memo = Memo.objects.create(name="memo", project=w.pB)
    grant(SimpleLazyObject(lambda: w.alice), "view", on=[DocProxy.objects.get(pk=w.a1.pk), memo])
    assert allowed(w.alice, "view", Doc) == {w.a1, memo.doc_ptr}
    assert revoke(w.alice, "view", on=Memo.objects.all()) == revoke(w.alice, "view", on=w.a1) == 1


def test_text_and_uuid_keys_are_granted_and_revoked(w, policy):
    for model, keys in [(Leaflet, [{"slug": "a"}, {"slug": "b"}]), (Voucher, [{}, {}])]:
        policy(model)
        one, _ = (model.objects.create(**key) for key in keys)
        grant(w.alice, "view", on=one)
        assert allowed(w.alice, "view", model) == {one}
        assert revoke(w.alice, "view", on=model(pk=str(one.pk))) == 1
        assert allowed(w.alice, "view", model) == set()


@pytest.mark.parametrize("capped", [False, True])
def test_bulk_calls_cost_the_same_for_few_rows_and_many(w, capped):
    Doc.objects.bulk_create(Doc(name="bulk", project=w.pA) for _ in range(300))
    assign(w.alice, role_with(["view", "share"], Doc), on=w.pA)
    role, by = role_with("view", Doc), w.alice if capped else None

    def cost(count):
        rows = list(w.pA.docs.all()[:count])
        calls = [(grant, "view"), (revoke, "view"), (assign, role), (unassign, role)]
        return [statements(lambda: call(w.bob, what, on=rows, by=by)) for call, what in calls]  # noqa: B023

    cost(1)
    assert cost(3) == cost(300)
    assert not w.bob.access_grants.exists()
    assert not w.bob.access_assignments.exists()


def test_more_rows_than_one_statement_takes(w):
    Tag.objects.bulk_create(Tag(name="bulk") for _ in range(2500))
    assert statements(lambda: grant(w.alice, "view", on=Tag.objects.all())) <= 7
    assert access(w.alice).filter("view", Tag).count() == 2500
    assert revoke(w.alice, "view", on=Tag.objects.all()) == 2500


def test_a_group_grant_reaches_its_members(w):
    group = factories.GroupFactory()
    group.user_set.add(w.alice)
    grant(group, "view", on=w.a1)
    assign(group, "viewer", on=w.pB)
    assert allowed(w.alice, "view", Doc) == {w.a1, w.b1}
    assert allowed(w.bob, "view", Doc) == set()


def test_signed_in_is_not_anonymous_and_everyone_is(w, policy):
    policy(Doc, public={"view": granted()})
    grant(SIGNED_IN, "view", on=w.a1)
    grant(EVERYONE, "view", on=w.a2)
    assign(EVERYONE, "editor", on=w.pB)
    assert allowed(w.bob, "view", Doc) == {w.a1, w.a2, w.b1}
    assert allowed(AnonymousUser(), "view", Doc) == {w.a2, w.b1}
    assert allowed(AnonymousUser(), "change", Doc) == set()
    assert revoke(EVERYONE, "view", on=[w.a1, w.a2]) == 1
    assert allowed(AnonymousUser(), "view", Doc) == {w.b1}


def test_a_field_grant_gives_the_field_and_not_the_row(w):
    grant(w.alice, "change", on=w.a1, fields="secret")
    grant(w.bob, "view", on=Doc, fields="*")
    assert allowed(w.alice, "change", Doc) == allowed(w.bob, "view", Doc) == set()
    grant(SIGNED_IN, ["view", "change"], on=w.pA.docs)
    assert set(access(w.alice).filter("view", Doc, "secret")) == {w.a1}
    assert [access(w.alice).can("change", row, "secret") for row in (w.a1, w.a2)] == [True, False]
    assert set(access(w.bob).filter("view", Doc, "secret")) == {w.a1, w.a2}
    assert not access(w.bob).can("change", w.a1, "secret")


def test_named_permissions_are_held_directly_or_by_a_role_in_its_realm(shops):
    w = shops
    grant(w.bob, "reports.generate")
    assign(w.alice, role_with("reports.generate"), on=w.north)
    assert access(w.bob).has("reports.generate")
    assert access(w.alice, realm=w.north).has("reports.generate")
    assert not access(w.alice).has("reports.generate")
    assert revoke(w.bob, "accesscontrol.escalate") == 0
    assert revoke(w.bob, "reports.generate") == 1
    assert not access(w.bob).has("reports.generate")


def test_djangos_own_permissions_are_type_wide_grants(w):
    group = factories.GroupFactory()
    group.permissions.add(Permission.objects.get(codename="change_tag"))
    w.alice.groups.add(group)
    w.alice.user_permissions.add(Permission.objects.get(codename="view_doc"))
    tag = factories.TagFactory()
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
    assert allowed(w.alice, "change", Tag) == {tag}
    assert allowed(w.alice, "change", Doc) == allowed(w.bob, "change", Tag) == set()


def test_a_role_covers_its_scope_until_that_assignment_ends(w):
    for _ in range(2):
        assign(w.alice, "viewer", on=w.A)
        assign(w.alice, "viewer")
    assert Assignment.objects.count() == 2
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
    assert unassign(w.alice, "editor") == unassign(w.alice, "viewer", on=w.pA) == 0
    assert unassign(w.alice, "viewer") == 1
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}


def test_a_role_in_a_realm_needs_membership(shops):
    w = shops
    for user in (w.alice, w.bob):
        assign(user, "editor", on=w.north)
    assert allowed(w.alice, "change", Product) == {w.north_product}
    assert allowed(w.bob, "change", Product) == set()


def test_inclusion_is_transitive_and_cycles_are_refused(w):
    top, middle, bottom = role_with(), role_with(), role_with("delete", Doc)
    top.includes.add(middle)
    middle.includes.add(bottom)
    assign(w.alice, top, on=w.pB)
    assert allowed(w.alice, "delete", Doc) == {w.b1}
    for links, other in [(bottom.includes, top), (top.includes, top), (top.included_by, bottom)]:
        with pytest.raises(InvalidInput, match="cycle"), transaction.atomic():
            links.add(other)
    assert Role.includes.through.objects.count() == 2
    middle.includes.clear()
    assert allowed(w.alice, "delete", Doc) == set()


def test_restrictions_intersect_inside_their_roles_scope(w):
    Doc.objects.exclude(pk=w.a1.pk).update(status="published")
    role = role_with()
    assign(w.alice, "editor")
    assign(w.alice, role, on=w.pA)
    restrict(role, "view", on=Doc, where=DRAFT)
    restrict(role, "change", on=Doc, where=DRAFT)
    assert Restriction.objects.get().actions == ["change", "view"]
    assert allowed(w.alice, "view", Doc) == {w.a1, w.b1}
    restrict(role, "view", on=Doc, where={"pages": 9})
    assert allowed(w.alice, "view", Doc) == {w.b1}
    assert unrestrict(role, "view", on=Doc, where=DRAFT) == 1
    assert allowed(w.alice, "change", Doc) == {w.a1, w.b1}
    assert unrestrict(role, ["view", "change"], on=Doc) == 2
    assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
    assert not Restriction.objects.exists()


def test_options_may_be_given_by_position(w, root):
    grant(w.bob, "view", Doc, DRAFT, None, None, root)
    restrict("viewer", "view", Doc, DRAFT, root)
    assert (revoke(w.bob, "view", Doc, DRAFT), unrestrict("viewer", "view", Doc, DRAFT)) == (1, 1)

"""The delegation cap on `access(user).save()` and `delete()` of our own models."""

import pytest
from django.contrib.auth.models import Group, Permission, User

from accesscontrol import ALWAYS, AccessDenied, InvalidInput, access, assign, grant, restrict, revoke
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import engine_of
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.models import Actor, Assignment, ClaimMapping, Grant, Membership, Realm, Restriction, Role
from tests import factories
from tests.app.models import Doc, DocProxy, Memo, Note, Product
from tests.granting.support import MANAGER, PUBLISHED, kind, refused, role_with
from tests.support import allowed


@pytest.fixture
def alice(shops):
    """She may write every one of our models, and holds nothing else."""
    for model in (Grant, Assignment, Restriction, Role, Realm, Membership, ClaimMapping):
        grant(shops.alice, ["add", "change", "delete"], on=model)
    return access(shops.alice)


@pytest.fixture
def limited(w):
    role = role_with()
    restrict(role, "view", on=Doc, where=PUBLISHED)
    return role


def edited(row, **values):
    row = type(row).objects.get(pk=row.pk)
    for name, value in values.items():
        setattr(row, name, value)
    return row


def on(row):
    return {"content_type": kind(type(row)), "key_int": row.pk}


def test_a_saved_grant_is_capped(w, alice):
    grant(w.alice, "view", on=w.a1)
    for values in ({"mask": 20, **on(w.a1)}, {"mask": 4, **on(w.a2)}, {"mask": 4, "content_type": kind(Doc)}):
        with refused():
            alice.save(Grant(user=w.bob, **values))
    record = alice.save(Grant(user=w.bob, mask=4, **on(w.a1)))
    assert allowed(w.bob, "view", Doc) == {w.a1}
    alice.delete(record)
    assert allowed(w.bob, "view", Doc) == set()


def test_a_grant_may_be_narrowed_by_anyone_who_may_change_it_but_not_widened(w, alice, hours):
    grant(w.bob, ["view", "delete"], on=w.a1, where={"status": "draft"}, expires=hours(2))
    record = w.bob.access_grants.get()
    wider = {"mask": 22, "user": w.alice, "key_int": w.a2.pk, "expires": None, "condition": None, "field": "secret"}
    for name, value in wider.items():
        with refused():
            alice.save(edited(record, **{name: value}))
    alice.save(edited(record, mask=4, expires=hours(1)))
    assert (allowed(w.bob, "view", Doc), allowed(w.bob, "delete", Doc)) == ({w.a1}, set())


def test_update_fields_smuggles_in_neither_a_holder_nor_a_row(w, alice):
    grant(w.bob, ["view", "delete"], on=w.a1)
    alice.save(edited(w.bob.access_grants.get(), mask=4, user=w.alice, key_int=w.b1.pk), update_fields=["mask"])
    assert (allowed(w.alice, "view", Doc), allowed(w.bob, "view", Doc)) == (set(), {w.a1})


def test_the_realm_column_cannot_redirect_a_judged_assignment(shops, alice):
    w = shops
    w.south.members.add(w.alice)
    assign(w.alice, "editor", on=w.north)
    with refused():
        alice.save(Assignment(user=w.alice, role=Role.objects.get(slug="editor"), realm=w.south, **on(w.north)))


SENSELESS = {
    "a future row": lambda w: {"key_int": 10**9},
    "the wrong key column": lambda w: {"key_int": None, "key_text": str(w.a1.pk)},
    "two key columns": lambda w: {"key_text": "x"},
    "a future action": lambda w: {"mask": 4 | 64},
    "every bit": lambda w: {"mask": -1},
    "no action": lambda w: {"mask": 0},
    "a model with no policy": lambda w: {"content_type": kind(Note), "key_int": None},
    "a proxy": lambda w: {"content_type": kind(DocProxy), "key_int": None},
    "a child": lambda w: {"content_type": kind(Memo), "key_int": None},
    "an unprotected field": lambda w: {"field": "name"},
    "a broken condition": lambda w: {"condition": [{"future": 1}]},
    "everyone": lambda w: {"user": None, "audience": "everyone"},
    "a future permission": lambda w: {"content_type": None, "key_int": None, "permission": "future"},
}


@pytest.mark.parametrize("case", SENSELESS)
def test_a_grant_that_could_only_mean_something_later_is_refused(w, alice, case):
    grant(w.alice, "view", on=Doc)
    with refused(InvalidInput):
        alice.save(Grant(**{"user": w.bob, "mask": 4, **on(w.a1), **SENSELESS[case](w)}))


def test_a_role_cannot_be_reserved_on_a_future_row(w, alice):
    record = Assignment(user=w.alice, role=Role.objects.get(slug="editor"), content_type=kind(Doc), key_int=10**9)
    with refused(InvalidInput):
        alice.save(record)
    with refused():
        Cap(engine_of(alice)).check_give([record])


def test_grants_from_code_are_changed_in_the_code(root):
    record = Grant.objects.get(role__slug="editor", content_type=kind(Doc))
    with refused(match="default_roles"):
        access(root).save(edited(record, mask=4))
    with refused(match="default_roles"):
        access(root).delete(record)


def test_an_assignment_is_not_extended_moved_or_handed_over(w, alice, hours):
    assign(w.bob, "viewer", on=w.pA, expires=hours(2))
    record = Assignment.objects.get()
    for values in (
        {"expires": None},
        {"user": w.alice},
        {"key_int": w.pB.pk},
        {"role": Role.objects.get(slug=MANAGER)},
    ):
        with refused():
            alice.save(edited(record, **values))
    alice.save(edited(record, expires=hours(-1)))
    assert allowed(w.bob, "view", Doc) == set()


def test_every_way_of_ending_a_restriction_is_giving(w, alice, limited, hours, policy):
    policy(Group, rules={"delete": ALWAYS})
    group, other = factories.GroupFactory(), role_with()
    group.user_set.add(w.bob)
    assign(w.bob, "viewer")
    assign(group, limited)
    restriction, assignment = Restriction.objects.get(), limited.assignments.get()
    for row in (
        edited(restriction, mask=2),
        edited(restriction, role=other),
        edited(restriction, condition=[{"pages": 1}]),
        edited(assignment, expires=hours(1)),
        edited(assignment, role=other),
    ):
        with refused():
            alice.save(row)
    for row in (restriction, assignment, limited, group):
        with refused():
            alice.delete(row)
    alice.save(edited(restriction, mask=6))
    assert allowed(w.bob, "view", Doc) == set()
    grant(w.alice, ["view", "change"], on=Doc)
    alice.delete(limited)
    assert allowed(w.bob, "view", Doc) == {w.a1, w.a2, w.b1}


def link(by, row, name, other, adding):
    """Ask what a guarded write of a many-to-many field asks."""
    engine, field = engine_of(by), row._meta.get_field(name)
    write_checks.check_fields([write_checks.Change(write_checks.begin(engine, row, "default"), row, [field])])
    write_checks.links_allowed.send(type(row), engine=engine, row=row, field=field, others=[other], adding=adding)
    getattr(getattr(row, name), "add" if adding else "remove")(other)


def test_changing_includes_is_giving(w, alice, limited):
    role, reader = role_with(), role_with("view", Doc)
    role.includes.add(limited)
    assign(w.bob, role)
    for arguments in [(role, "includes", reader, True), (role, "includes", limited, False)]:
        with refused():
            link(alice, *arguments)
    grant(w.alice, "view", on=Doc)
    link(alice, role, "includes", reader, True)
    link(alice, role, "includes", limited, False)
    assert allowed(w.bob, "view", Doc) == {w.a1, w.a2, w.b1}


def test_a_realms_members_field_is_capped_like_its_memberships(shops, alice):
    w = shops
    assign(w.bob, "editor")
    with refused():
        link(alice, w.north, "members", w.bob, True)
    link(alice, w.north, "members", w.carol, True)
    revoke(w.alice, "delete", on=Membership)
    with refused():
        link(alice, w.north, "members", w.carol, False)


def test_joining_and_leaving_a_group_is_giving(w, alice, limited, policy):
    policy(User, rules={"change": ALWAYS})
    readers, editors, natives, restricted = factories.GroupFactory.create_batch(4)
    permission = Permission.objects.get(codename="view_doc")
    grant(readers, "view", on=w.a1)
    assign(editors, "editor", on=w.pA)
    natives.permissions.add(permission)
    assign(restricted, limited)
    w.bob.groups.add(restricted)
    changes = [("groups", readers, True), ("groups", natives, True), ("groups", restricted, False)]
    changes.append(("user_permissions", permission, True))
    for change in changes:
        with refused():
            link(alice, w.bob, *change)
    w.alice.user_permissions.add(permission)
    for change in changes:
        link(alice, w.bob, *change)
    with refused():
        link(alice, w.bob, "groups", editors, True)
    assert (allowed(w.bob, "view", Doc), allowed(w.bob, "change", Doc)) == ({w.a1, w.a2, w.b1}, set())


def test_slugs_that_code_knows_need_escalate(w, alice):
    role = alice.save(Role(slug="mine"))
    alice.save(edited(role, name="Mine"))
    with refused():
        alice.delete(Role.objects.get(slug=MANAGER))
    Role.objects.filter(slug="editor").delete()
    for row in (Role(slug="editor"), edited(role, slug="editor")):
        with refused():
            alice.save(row)
    grant(w.alice, "accesscontrol.escalate")
    alice.save(edited(role, slug="editor"))
    assert Role.objects.get(slug="editor").name == "Mine"


def test_a_confined_superuser_leaves_the_shared_roles_alone(shops, root):
    role = role_with()
    with refused():
        access(root, realm=shops.north).delete(role)


def test_trust_settings_are_for_superusers(shops, root):
    w = shops
    assign(w.alice, MANAGER)
    values = {"issuer": "https://id.example", "audience": "a", "jwks_url": "https://id.example/k", "public_key": "k"}
    for name, value in {**values, "create_users": True}.items():
        with refused(match=name):
            access(w.alice).save(edited(w.north, **{name: value}))
    access(w.alice).save(edited(w.north, name="North"))
    access(root).save(edited(w.north, **values))
    assert Realm.objects.get(name="North").audience == "a"


class TestMemberships:
    def test_a_user_who_holds_nothing_is_added_to_ones_own_realm(self, shops, alice):
        w = shops
        assign(w.bob, MANAGER, on=w.south)
        assign(w.bob, "editor", on=w.south)
        alice.save(Membership(realm=w.north, user=w.bob))
        with refused():
            alice.save(Membership(realm=w.south, user=w.alice))
        assert set(w.north.members.all()) == {w.alice, w.bob}

    @pytest.mark.parametrize("active", [True, False])
    def test_adding_a_member_gives_what_they_hold_behind_the_wall(self, shops, alice, active):
        w = shops
        bob = factories.UserFactory(is_active=active)
        assign(bob, "editor")
        with refused():
            alice.save(Membership(realm=w.north, user=bob))
        assign(w.alice, "editor", on=w.north)
        alice.save(Membership(realm=w.north, user=bob))
        assert allowed(bob, "change", Product) == ({w.north_product} if active else set())

    @pytest.mark.parametrize(
        ("actions", "model", "scope"),
        [
            ("accesscontrol.escalate", None, "north_shop"),
            ("reports.generate", None, "north"),
            ("view", Grant, "north_shop"),
        ],
    )
    def test_dormant_powers_over_access_count_too(self, shops, alice, actions, model, scope):
        assign(shops.bob, role_with(actions, model), on=getattr(shops, scope))
        with refused():
            alice.save(Membership(realm=shops.north, user=shops.bob))

    def test_an_actor_is_given_by_one_who_is_that_actor(self, shops, alice):
        w = shops
        staff, foreign = (Actor.objects.create(slug="staff", realm=realm) for realm in (w.north, w.south))
        with refused():
            alice.save(edited(w.north.memberships.get(), actor=staff))
        w.north.memberships.update(actor=staff)
        with refused(InvalidInput):
            alice.save(Membership(realm=w.north, user=w.bob, actor=foreign))
        alice.save(Membership(realm=w.north, user=w.bob, actor=staff))
        assert staff.memberships.count() == 2

    def test_a_realms_manager_cannot_choose_who_signs_in_as_somebody(self, shops, root):
        w, alice = shops, access(shops.alice)
        assign(w.alice, MANAGER, on=w.north)
        bob, admin = (alice.save(Membership(realm=w.north, user=user)) for user in (w.bob, root))
        grant(w.alice, "change", on=[bob, admin], fields="subject", by=w.alice)
        with refused():
            alice.save(edited(bob, subject="alice"))
        assign(w.alice, MANAGER)
        with refused():
            alice.save(edited(admin, subject="alice"))
        alice.save(edited(bob, subject="bob"))
        with refused():
            alice.save(edited(bob, user=w.carol))
        assert Membership.objects.get(subject="bob").user == w.bob


def test_a_claim_mapping_is_an_assignment_in_its_realm(shops, alice):
    w, editor = shops, Role.objects.get(slug="editor")
    values = {"realm": w.north, "claim": "team", "value": "a", "role": editor}
    with refused():
        alice.save(ClaimMapping(**values))
    assign(w.alice, editor, on=w.north)
    mapping = alice.save(ClaimMapping(**values))
    for change in ({"everywhere": True}, {"role": Role.objects.get(slug=MANAGER)}, {"realm": w.south}):
        with refused():
            alice.save(edited(mapping, **change))
    restrict(editor, "delete", on=Product, where={"published": False})
    with refused():
        alice.delete(mapping)


@pytest.mark.parametrize("model", [Grant, Assignment])
def test_a_sharer_may_reword_what_they_could_not_give(w, model, hours):
    grant(w.alice, "share", on=w.a1)
    restrict("editor", "change", on=Doc, where={"pages": 1})
    grant(w.bob, "delete", on=w.a1, expires=hours(1))
    assign(w.bob, "editor", on=w.a1, expires=hours(1))
    record = model.objects.get(user=w.bob)
    record.note = "reworded"
    access(w.alice).save(record)
    record.note, record.expires = "and longer", None
    with pytest.raises(AccessDenied):
        access(w.alice).save(record)
    assert model.objects.get(user=w.bob).note == "reworded"

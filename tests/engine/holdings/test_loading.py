"""Holdings come from Django's permissions, a token's claims and assignments, whatever the user model has."""

from django.contrib.auth.models import Group, Permission, User

from accesscontrol import access, assign, grant, who
from accesscontrol.engine.holdings.statement import statement
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Role
from tests.app.models import Doc, Folder, Product
from tests.support import allowed


def test_djangos_own_permission_counts_as_the_named_one_of_its_app(w):
    kind = Permission.objects.get(codename="view_doc").content_type
    w.alice.user_permissions.add(Permission.objects.create(codename="generate", name="Generate", content_type=kind))
    assert not access(w.alice).has("reports.generate")
    kind = type(kind).objects.create(app_label="reports", model="report")
    w.alice.user_permissions.add(Permission.objects.create(codename="generate", name="Generate", content_type=kind))
    assert access(w.alice).has("reports.generate")
    type(kind).objects.clear_cache()


def test_a_claimed_role_is_explained_and_one_that_is_gone_gives_nothing(shops):
    viewer = Role.objects.get(slug="viewer")
    setattr(shops.alice, BEARER, Bearer(shops.north.pk, {}, roles=((viewer.pk + 1000, True), (viewer.pk, False))))
    assert allowed(shops.alice, "view", Product) >= {shops.north_product}
    assert "the token's claims" in str(access(shops.alice).explain("view", shops.north_product))
    assert allowed(shops.alice, "view", Doc) == set()


def test_a_user_model_needs_neither_groups_nor_permissions(w, monkeypatch):
    group = Group.objects.create(name="readers")
    w.bob.groups.add(group)
    w.carol.user_permissions.add(Permission.objects.get(codename="view_doc"))
    grant(group, "view", on=w.a1)
    grant(w.alice, "view", on=w.a1)
    monkeypatch.setitem(vars(User._meta), "many_to_many", ())
    statement.cache_clear()
    try:
        assert [access(user).can("view", w.a1) for user in (w.alice, w.bob, w.carol)] == [True, False, False]
        assert list(who("view", w.a1)) == [w.alice]
    finally:
        statement.cache_clear()


def test_a_few_roots_among_many_assignments_reach_down_their_tree(w, configure):
    configure(INLINE_LIMIT=1)
    root, _ = Folder.objects.create(name="root"), Folder.objects.create(name="other")
    child = Folder.objects.create(name="child", parent=root)
    for scope in (w.pA, w.pB, w.a1, root, w.A, w.B):
        assign(w.alice, "viewer", on=scope)
    assert allowed(w.alice, "view", Folder) == {root, child}

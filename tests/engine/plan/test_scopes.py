"""Parent chains, trees, realms, and models that share rows."""

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import ALWAYS, access, assign, grant, granted, has_role, where
from tests.app.models import Doc, DocProxy, File, Folder, Memo, Org, Process, Product, Project, Shop, Specimen
from tests.factories import FolderFactory, ProductFactory, RoleFactory, UserFactory
from tests.support import allowed

pytestmark = pytest.mark.usefixtures("either_size")


def test_a_role_covers_its_row_and_all_below_but_nothing_above(w):
    assign(w.alice, "viewer", on=w.A)
    assign(w.bob, "viewer", on=w.pB)
    assign(w.carol, "viewer", on=w.a2)
    seen = [[allowed(user, "view", model) for model in (Org, Project, Doc)] for user in (w.alice, w.bob, w.carol)]
    assert seen == [[{w.A}, {w.pA}, {w.a1, w.a2}], [set(), {w.pB}, {w.b1}], [set(), set(), {w.a2}]]


def test_a_parent_can_be_linked_by_another_column(w, policy):
    policy(Process)
    policy(Specimen, parent="process")
    first = Process.objects.create(pk=1, code=2)
    rows = [Specimen.objects.create(process=each) for each in (first, Process.objects.create(pk=2, code=1))]
    grant(role := RoleFactory(), "view", on=Specimen)
    assign(w.alice, role, on=first)
    assert allowed(w.alice, "view", Specimen) == {rows[0]}


class TestTrees:
    @pytest.fixture
    def chain(self, db):
        folders = [FolderFactory()]
        for _ in range(3):
            folders.append(FolderFactory(parent=folders[-1]))
        return folders

    def test_a_role_covers_the_subtree_and_its_files(self, w, chain, policy):
        policy(Folder, rules={"delete": ~has_role("viewer")})
        files = [File.objects.create(folder=folder) for folder in chain]
        assign(w.alice, "viewer", on=chain[1])
        assert allowed(w.alice, "view", Folder) == set(chain[1:])
        assert allowed(w.alice, "delete", Folder) == {chain[0]}
        assert allowed(w.alice, "view", File) == set(files[1:])
        assert [access(w.alice).can("view", Folder(parent=folder)) for folder in chain[:2]] == [False, True]

    def test_a_cycle_ends(self, w, chain):
        Folder.objects.filter(pk=chain[1].pk).update(parent=chain[3])
        assign(w.alice, "viewer", on=chain[2])
        assert allowed(w.alice, "view", Folder) == set(chain[1:])

    def test_depth_has_no_limit(self, w):
        Folder.objects.bulk_create(Folder(pk=n, parent_id=n - 1 or None) for n in range(1, 1201))
        assign(w.alice, "viewer", on=Folder.objects.get(pk=2))
        assert access(w.alice).can("view", Folder.objects.get(pk=1200))
        assert not access(w.alice).can("view", Folder.objects.get(pk=1))
        assert access(w.alice).filter("view", Folder).count() == 1199

    def test_a_subtree_can_be_updated_and_deleted(self, w, chain):
        assign(w.alice, "viewer", on=chain[1])
        assert access(w.alice).filter("view", Folder).update(name="mine") == 3
        access(w.alice).filter("view", Folder).delete()
        assert list(Folder.objects.all()) == [chain[0]]


class TestRealms:
    def test_no_grant_passes_the_wall(self, shops):
        w = shops
        for user in (w.alice, w.bob):
            grant(user, "view", on=Product)
            assign(user, "editor", on=w.south_shop)
        assert allowed(w.alice, "view", Product) == {w.north_product, w.advert}
        assert allowed(w.bob, "view", Product) == allowed(AnonymousUser(), "view", Product) == {w.advert}
        assert allowed(w.alice, "change", Product) == set()
        assert not access(w.alice).can("view", Product)

    def test_a_role_in_a_realm_covers_that_realm(self, shops):
        w = shops
        w.south.members.add(w.alice)
        assign(w.alice, "editor", on=w.north)
        assert allowed(w.alice, "change", Product) == {w.north_product}
        assert allowed(w.alice, "change", Doc) == set()

    def test_a_row_with_no_realm_is_hidden_unless_the_realm_is_optional(self, shops, policy):
        w, stray = shops, ProductFactory(shop__realm=None)
        grant(w.alice, "change", on=Product)
        assert allowed(w.alice, "change", Product) == {w.north_product}
        policy(Shop, realm_optional=True)
        assert allowed(w.alice, "change", Product) == {w.north_product, stray}

    def test_confinement_narrows_and_never_widens(self, shops):
        w, root = shops, UserFactory(is_superuser=True)
        w.south.members.add(w.alice)
        for user in (w.alice, w.bob):
            grant(user, "change", on=Product)
        for user, rows in [(w.alice, [w.north_product]), (root, [w.north_product]), (w.bob, [])]:
            confined = access(user, realm=w.north)
            assert list(confined.filter("change", Product)) == rows
            assert [row for row in Product.objects.all() if confined.can("change", row)] == rows
        assert len(allowed(w.alice, "change", Product)) == 3
        twice = access(access(w.alice, realm=w.north).principal, realm=w.south)
        assert not twice.filter("change", Product).exists()

    def test_a_role_in_a_realm_is_held_only_when_confined_to_it(self, shops):
        w, role = shops, RoleFactory()
        grant(role, "reports.generate")
        assign(w.alice, role, on=[w.north, w.south])
        for realm, held in [(None, False), (w.north, True), (w.south, False)]:
            assert access(w.alice, realm=realm).has("reports.generate") is held
            assert access(w.alice, realm=realm).has_role(role.slug) is held

    def test_a_field_grant_does_not_pass_the_wall_on_a_public_row(self, shops):
        w = shops
        grant(w.alice, "view", on=Product)
        grant(w.alice, "view", on=Product, fields="cost")
        assert [access(w.alice).can("view", row, "cost") for row in (w.north_product, w.advert)] == [True, False]


class TestSharedRows:
    def test_a_proxy_has_the_grants_of_its_model(self, w):
        grant(w.alice, "view", on=w.a1)
        grant(w.alice, "view", on=DocProxy.objects.get(pk=w.b1.pk))
        assert allowed(w.alice, "view", DocProxy) == allowed(w.alice, "view", Doc) == {w.a1, w.b1}

    def test_a_child_without_a_policy_is_judged_as_its_parent_row(self, w):
        memos = [Memo.objects.create(project=project) for project in (w.pA, w.pB, w.pB, w.pB)]
        Doc.objects.filter(pk=memos[2].pk).update(owner=w.alice)
        assign(w.alice, "viewer", on=w.A)
        grant(w.alice, "view", on=memos[1].doc_ptr)
        assert allowed(w.alice, "view", Memo) == set(memos[:3])
        assert access(w.alice).filter("view", Memo).update(urgent=True, pages=9) == 3
        assert set(Memo.objects.filter(urgent=True, pages=9)) == set(memos[:3])

    def test_a_child_with_a_policy_is_judged_by_it(self, w, policy):
        policy(Memo, parent="project", rules={"view": granted() | where(urgent=True, pages=2)})
        policy(Doc, rules={"view": ALWAYS})
        memos = [Memo.objects.create(project=w.pA, urgent=True, pages=pages) for pages in (1, 2, 3)]
        grant(w.alice, "view", on=memos[0])
        assert allowed(w.alice, "view", Memo) == set(memos[:2])

import pytest
from django.contrib.auth.models import User
from django.db import IntegrityError, models
from django.db.models import F

from accesscontrol import (
    AccessDenied,
    ConfigurationError,
    access,
    assign,
    grant,
    granted,
    internals,
    me,
    restrict,
    where,
)
from accesscontrol.engine import write_checks
from tests import factories
from tests.app.models import Doc, Folder, Memo, Note, Product, Project
from tests.factories import DocFactory, FolderFactory, RoleFactory
from tests.support import allowed

pytestmark = pytest.mark.usefixtures("either_size")


def refused(user, row, method="save", **options):
    """The denial, after making sure that the table is as it was."""
    table = type(row)._base_manager.order_by("pk").values()
    before = list(table.all())
    with pytest.raises(AccessDenied) as denied:
        getattr(access(user), method)(row, **options)
    assert list(table.all()) == before
    return denied.value


def stored(row):
    return type(row).objects.get(pk=row.pk)


def test_create_needs_add_where_the_row_lands(w):
    assign(w.alice, "editor", on=w.pA)
    assert stored(access(w.alice).save(Doc(project=w.pA, name="new"))).name == "new"
    assert refused(w.alice, row := Doc(project=w.pB)).missing == ["add"]
    assert row.pk is None


@pytest.mark.parametrize("model", [Doc, Memo])
def test_create_never_turns_into_an_update(w, model):
    assign(w.alice, "editor", on=w.pA)
    with pytest.raises(IntegrityError):
        access(w.alice).save(model(pk=w.b1.pk, project=w.pA))
    assert stored(w.b1).project == w.pB


def test_a_child_cannot_be_saved_over_another_parent_row(w):
    assign(w.alice, "editor", on=w.pA)
    memo = Memo.objects.create(project=w.pA)
    memo.id = w.b1.pk
    with pytest.raises(ValueError, match="key"):
        access(w.alice).save(memo)
    assert stored(w.b1).project == w.pB


def test_the_creator_gets_the_creator_role(w, policy):
    policy(Doc, creator_role="editor")
    grant(w.alice, "add", on=Doc)
    row = access(w.alice).save(Doc(project=w.pA))
    assert allowed(w.alice, "change", Doc) == {row}


def test_the_stored_row_is_judged_first(w, policy):
    policy(Doc, rules={"change": where(owner=me)})
    w.a1.owner = w.alice
    assert refused(w.alice, w.a1).missing == ["change"]


def test_by_default_a_row_cannot_be_changed_out_of_reach(w, policy):
    policy(Doc, rules={"change": where(owner=me)})
    mine = DocFactory(owner=w.alice)
    mine.owner = w.bob
    assert refused(w.alice, mine).missing == ["change"]


def test_after_change_lets_a_draft_be_published_and_no_more(w, policy):
    policy(Doc, rules={"change": where(status="draft")}, after_change=where(status__in=["draft", "published"]))
    w.a1.status, w.a2.status = "published", "archived"
    assert stored(access(w.alice).save(w.a1)).status == "published"
    refused(w.alice, w.a2)
    w.a1.status = "draft"
    refused(w.alice, w.a1)


def test_require_and_restrictions_bind_the_new_state(w, policy):
    policy(Doc, require={"change": where(pages__lt=10)}, after_change=granted())
    restrict(role := RoleFactory(), "change", on=Doc, where={"status": "draft"})
    assign(w.alice, role)
    grant(w.alice, "change", on=Doc)
    w.a1.pages, w.a2.status, w.b1.pages = F("pages") + 9, "published", F("pages") + 8
    refused(w.alice, w.a1)
    refused(w.alice, w.a2)
    assert stored(access(w.alice).save(w.b1)).pages == 9


def test_moving_needs_add_at_the_destination(w):
    assign(w.alice, "editor", on=w.a1)
    w.a1.project = w.pB
    assert refused(w.alice, w.a1).missing == ["add"]
    assign(w.alice, "editor", on=w.pB)
    assert stored(access(w.alice).save(w.a1)).project == w.pB


def test_a_folder_cannot_be_moved_out_of_its_tree_into_itself(w):
    folder = FolderFactory(parent=FolderFactory())
    assign(w.alice, "editor", on=folder)
    folder.parent = FolderFactory()
    assert refused(w.alice, folder).missing == ["add"]
    assert access(w.alice).save(Folder(parent=stored(folder))).pk


def test_a_row_cannot_be_moved_past_the_wall(shops):
    w = shops
    assign(w.alice, "editor")
    w.north_product.shop = w.south_shop
    refused(w.alice, w.north_product)
    refused(w.alice, Product(shop=w.south_shop))


def test_an_edited_cached_parent_does_not_count(w):
    assign(w.alice, "editor", on=w.A)
    w.pB.org = w.A
    refused(w.alice, Doc(project=w.pB))
    refused(w.alice, w.b1)


def test_a_protected_field_needs_permission_only_when_it_changes(w):
    assign(w.alice, "editor", on=w.pA)
    w.a1.name = "renamed"
    assert stored(access(w.alice).save(w.a1)).name == "renamed"
    w.a1.secret = "mine"
    assert refused(w.alice, w.a1).fields == refused(w.alice, Doc(project=w.pA, secret="x")).fields == ["secret"]
    grant(w.alice, "change", on=w.a1, fields="secret")
    assert stored(access(w.alice).save(w.a1)).secret == "mine"


def test_only_update_fields_are_judged_and_saved(w):
    assign(w.alice, "editor", on=w.pA)
    w.a1.name, w.a1.secret, w.a1.project = "renamed", "mine", w.pB
    row = stored(access(w.alice).save(w.a1, update_fields=["name"]))
    assert (row.name, row.secret, row.project) == ("renamed", "secret-a1", w.pA)
    refused(w.alice, w.a1, update_fields=["project_id"])


def test_a_deferred_row_can_be_saved(w):
    assign(w.alice, "editor", on=w.A)
    row = Doc.objects.only("name").get(pk=w.a1.pk)
    row.name = "renamed"
    row = stored(access(w.alice).save(row))
    assert (row.name, row.secret) == ("renamed", "secret-a1")


def test_what_a_save_override_stores_is_judged_too(w, monkeypatch):
    assign(w.alice, "editor", on=w.pA)
    save = Doc.save

    def misplace(self, **options):
        self.project = w.pB
        save(self, **options)

    monkeypatch.setattr(Doc, "save", misplace)
    refused(w.alice, w.a1)
    refused(w.alice, row := Doc(project=w.pA))
    assert row.pk is None


def test_delete_judges_the_stored_row(w, policy):
    policy(Doc, rules={"delete": where(owner=me)})
    w.a1.owner = w.alice
    assert refused(w.alice, w.a1, "delete").missing == ["delete"]


def test_delete_needs_every_protected_row_of_the_cascade(w):
    Note.objects.create(doc=w.a1)
    grant(w.alice, "delete", on=w.pA)
    grant(w.alice, "delete", on=w.a1)
    refused(w.alice, w.pA, "delete")
    grant(w.alice, "delete", on=w.a2)
    access(w.alice).delete(w.pA)
    assert (list(Project.objects.all()), list(Doc.objects.all())) == ([w.pB], [w.b1])


@pytest.mark.parametrize("model", [Doc, Memo])
def test_a_create_that_fails_late_leaves_the_instance_unsaved(w, policy, model):
    policy(Doc, creator_role="author")
    assign(w.alice, "editor", on=w.pA)
    row = model(name="new", project=w.pA)
    with pytest.raises(ConfigurationError, match="author"):
        access(w.alice).save(row)
    assert (row.pk, row.id) == (None, None)
    other = DocFactory(name="other", project=w.pA)
    RoleFactory(slug="author")
    assert access(w.alice).save(row).pk != other.pk


@pytest.mark.parametrize(
    ("field", "old", "new", "expected"),
    [
        (models.JSONField(), {"on": True}, {"on": 1}, True),
        (models.JSONField(), {"on": [1]}, {"on": (1,)}, False),
        (models.FileField(), "", None, False),
        (models.FileField(), "a.txt", "b.txt", True),
    ],
)
def test_a_value_differs_only_if_something_else_would_be_stored(field, old, new, expected):
    assert write_checks.differs(field, old, new) is expected


def test_a_cascade_that_reaches_a_user_meets_the_cap(w, monkeypatch):
    root = factories.UserFactory(is_superuser=True)
    monkeypatch.setattr(internals, "rows_deleted_with", lambda rows, using: [*rows, root])
    grant(w.alice, "delete", on=w.a1)
    with pytest.raises(AccessDenied):
        access(w.alice).delete(w.a1)


def test_a_request_judges_its_users_edit_of_their_own_row_as_stored(w, rf, policy):
    policy(User)
    request = rf.get("/")
    request.user, w.alice.is_superuser = w.alice, True
    with pytest.raises(AccessDenied):
        access(request).save(w.alice)
    assert not access(request).can("view", w.a1)


def test_a_multi_table_child_is_saved_if_it_has_its_parents_key(w):
    memo = Memo.objects.create(name="memo", project=w.pA)
    grant(w.alice, "change", on=memo)
    memo.urgent = True
    assert access(w.alice).save(memo) and Memo.objects.get().urgent

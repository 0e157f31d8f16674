"""The search behind the fields that pick a row, a user or a group."""

import pytest
from django.contrib.auth.models import User

from accesscontrol import grant
from tests import factories
from tests.admin.support import offered, pick
from tests.app.models import Doc

pytestmark = pytest.mark.usefixtures("pages")


def test_the_picker_searches_only_what_is_visible(w, staff, pages):
    grant(w.alice, ["view", "share"], on=[w.a1, w.a2])
    User.objects.update(password="hash")
    staff.force_login(User.objects.get(pk=w.alice.pk))
    assert offered(staff, "app.doc", "grant") == ["doc-a1", "doc-a2"]
    assert offered(staff, "app.doc", "grant", term="DOC a2") == ["doc-a2"]
    pages.get_model_admin(Doc).search_fields = ["name", "secret", "project__name"]
    for term in ("secret", "project-A", "b1", "\0"):
        assert offered(staff, "app.doc", "grant", term=term) == []
    assert offered(staff, "auth.user", term="hash") == []
    assert offered(staff, "auth.user", term=str(w.bob.pk)) == ["bob"]
    for label, purpose in [("app.note", "grant"), ("app.doc", "related"), ("no.such", "grant"), ("auth.user", "")]:
        assert pick(staff, label, purpose).status_code == 404


def test_the_picker_has_pages(w, root):
    factories.GroupFactory.create_batch(25)
    answers = [pick(root, "auth.group", page=page).json() for page in ("x", 2, 3)]
    assert [(len(each["results"]), each["pagination"]["more"]) for each in answers] == [
        (20, True),
        (5, False),
        (0, False),
    ]


def test_someone_in_no_realm_sees_only_those_in_none(shops, staff, pages):
    w = shops
    w.north.members.set([w.carol])
    grant(w.alice, ["view", "share"], on=w.a1)
    assert sorted(offered(staff, "auth.user")) == ["alice", "bob"]

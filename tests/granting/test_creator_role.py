"""A policy's `creator_role` goes to the user who creates a row."""

from django.contrib.auth.models import AnonymousUser

from accesscontrol import ALWAYS, InvalidInput, access, grant
from accesscontrol.models import Assignment, Role
from tests import factories
from tests.app.models import Doc, Memo, Tag
from tests.granting.support import given, refused
from tests.support import allowed


class TestCreatorRole:
    def test_a_guarded_create_assigns_it_and_nothing_else_does(self, w, policy):
        policy(Doc, creator_role="editor")
        grant(w.alice, "add", on=Doc)
        grant(w.bob, "change", on=Doc)
        doc = access(w.alice).save(Doc(name="new", project=w.pA))
        memo = access(w.alice).save(Memo(name="new", project=w.pA))
        access(w.bob).save(doc)
        factories.DocFactory()
        assert allowed(w.alice, "change", Doc) == {doc, memo.doc_ptr}
        assert Assignment.objects.count() == 2

    def test_an_anonymous_creator_gets_nothing(self, db, policy):
        policy(Tag, creator_role="editor", public={"add": ALWAYS})
        access(AnonymousUser()).save(Tag(name="new"))
        assert (Tag.objects.count(), Assignment.objects.count(), given().count()) == (1, 0, 0)

    def test_a_missing_role_undoes_the_create(self, w, policy):
        policy(Tag, creator_role="editor", rules={"add": ALWAYS})
        Role.objects.filter(slug="editor").delete()
        with refused(InvalidInput, "editor"):
            access(w.alice).save(Tag(name="new"))
        assert not Tag.objects.exists()

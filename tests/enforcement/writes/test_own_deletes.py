"""A queryset's own `delete()` is judged as a delete, whatever it does."""

from django.db.models import QuerySet

from accesscontrol import enforced, grant
from tests.app.models import Doc
from tests.enforcement.support import names, refused


def test_a_queryset_that_renames_in_place_of_deleting(e):
    with enforced(e.alice):

        class Renaming(QuerySet):
            def delete(self, name):
                return self.update(name=name)

    grant(e.alice, "change", on=e.a1)
    with enforced(e.alice), refused():
        Renaming(Doc).filter(pk=e.a1.pk).delete("gone")
    grant(e.alice, "delete", on=e.a2)
    with enforced(e.alice):
        assert Renaming(Doc).exclude(pk=e.a1.pk).delete(name="gone") == 1
    assert names(Doc.objects.filter(pk__in=[e.a1.pk, e.a2.pk])) == sorted([e.a1.name, "gone"])

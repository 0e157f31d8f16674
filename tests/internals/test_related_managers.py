"""What a related manager tells of its row and its relation."""

from accesscontrol.internals.related_managers import link_side, managed_row
from tests.app.models import Doc, Pal, Tag


def test_a_link_manager_tells_its_two_ends():
    doc, tag, through = Doc(pk=1), Tag(pk=2), Doc.tags.through
    assert link_side(doc.tags) == (doc, through, through.doc.field, through.tag.field, 1, False)
    assert link_side(tag.docs) == (tag, through, through.tag.field, through.doc.field, 2, False)
    assert link_side(Pal(pk=3).friends).symmetrical


def test_a_manager_of_children_has_only_its_row():
    doc = Doc(pk=1)
    assert managed_row(doc.notes) is doc and link_side(doc.notes) is None

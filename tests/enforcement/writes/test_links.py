"""Related managers and through models under `enforced()`."""

import pytest
from django.contrib.auth.models import Group, User

from accesscontrol import enforced, grant, me, where
from tests import factories
from tests.app.models import Doc, Labelling, Pal, Tag
from tests.enforcement.support import names, refused

Through = Doc.tags.through


@pytest.mark.parametrize(
    "empty",
    [
        lambda w: w.a1.tags.clear(),
        lambda w: w.a1.tags.set([]),
        lambda w: w.a1.tags.set([], clear=True),
        lambda w: w.a1.tags.remove(w.open, w.closed),
        lambda w: w.open.docs.remove(w.a1, w.b1),
        lambda w: Through.objects.filter(doc=w.a1).delete(),
    ],
)
def test_unlinking_needs_change_and_hidden_members_stay(e, empty):
    with enforced(e.alice):
        with refused():
            empty(e)
        grant(e.alice, "change", on=e.a1)
        empty(e)
    assert names(e.a1.tags.all()) == ["closed"] and e.b1.tags.count() == 2


@pytest.mark.parametrize(
    "link",
    [
        lambda doc, tag: doc.tags.add(tag),
        lambda doc, tag: doc.tags.set([tag.pk]),
        lambda doc, tag: tag.docs.add(doc),
        lambda doc, tag: Through.objects.create(doc=doc, tag=tag),
        lambda doc, tag: Through.objects.bulk_create([Through(doc=doc, tag=tag)]),
        lambda doc, tag: Through.objects.filter(doc=e_first(doc)).update(doc=doc, tag=tag),
    ],
)
def test_linking_needs_change_and_both_ends_visible(e, link):
    new, hidden = factories.TagFactory(name="new"), factories.TagFactory(name="hidden")
    grant(e.alice, "view", on=new)
    grant(e.alice, "change", on=[e.a1, e.b1])
    with enforced(e.alice):
        for doc, tag in [(e.a2, new), (e.a1, hidden), (e.b1, new), (e.a1, Tag(pk=9999))]:
            tag._state.db = "default"
            with refused():
                link(doc, tag)
        link(e.a1, new)
    assert {"new", "closed"} <= set(names(e.a1.tags.all()))


def e_first(doc):
    return Doc.objects.order_by("name").first()


def test_a_protected_link_field_needs_its_own_permission(e, policy):
    policy(Doc, protected_fields=["tags"])
    grant(e.alice, "change", on=e.a1)
    with enforced(e.alice):
        with refused():
            e.a1.tags.add(e.open)
        e.a1.tags.clear()
    assert e.a1.tags.count() == 2


def test_a_new_rows_links_are_part_of_creating_it(e):
    grant(e.alice, "add", on=Doc)
    with enforced(e.alice):
        doc = Doc.objects.create(name="new", project=e.pA)
        doc.tags.add(e.open)
        doc.name = "edited"
        with refused():
            doc.save()
    with enforced(e.alice), refused():
        doc.tags.add(e.open)
    assert names(doc.tags.all()) == ["open"]


def test_a_through_models_own_policy_counts(books, e, policy):
    policy(Labelling, rules={"view": where(note=""), "delete": where(note="")})
    kept = Labelling.objects.create(invoice=books.mine, tag=e.closed)
    with enforced(e.alice):
        with refused():
            books.mine.labels.add(e.open)
        grant(e.alice, "add", on=Labelling)
        books.mine.labels.add(e.open)
        books.mine.labels.clear()
    assert list(Labelling.objects.all()) == [kept]


def test_adding_a_hidden_child_is_refused_and_clearing_leaves_it(e):
    Doc.objects.update(reviewer=e.carol)
    grant(e.alice, "change", on=Doc)
    with enforced(e.alice):
        for options in ({}, {"bulk": False}):
            with refused():
                e.bob.reviewed_docs.set([e.a1, e.b1], **options)
        e.carol.reviewed_docs.clear()
    assert names(e.carol.reviewed_docs.all()) == ["doc-b1"]


def test_joining_a_group_is_capped(e, policy):
    policy(User, rules={"*": where(pk=me.pk)})
    readers, plain = Group.objects.create(name="readers"), Group.objects.create(name="plain")
    grant(readers, "view", on=Doc)
    with enforced(e.alice):
        with refused():
            e.alice.groups.add(readers)
        e.alice.groups.add(plain)


def test_a_symmetrical_link_needs_change_on_the_managers_row_alone(w, policy):
    policy(Pal)
    mine, seen, hidden = (Pal.objects.create(name=name) for name in ("mine", "seen", "hidden"))
    grant(w.alice, "view", on=[mine, seen])
    grant(w.alice, "change", on=mine)
    with enforced(w.alice):
        for row, other in [(seen, mine), (mine, hidden)]:
            with refused():
                row.friends.add(other)
        mine.friends.add(seen)
        with refused():
            seen.friends.clear()
        assert names(seen.friends.all()) == ["mine"]
        mine.friends.clear()
    assert not Pal.friends.through.objects.exists()

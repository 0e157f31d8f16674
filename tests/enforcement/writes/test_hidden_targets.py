"""Writes that are aimed at a hidden row, link or value, by a principal who has the action itself."""

import pytest
from django.contrib.auth.models import User
from django.db.models import F, ProtectedError, Subquery, Value
from django.db.models.functions import Coalesce

from accesscontrol import ALWAYS, AccessDenied, FieldContext, constraint, enforced, grant, me, unrestricted, where
from tests import factories
from tests.app.models import Doc, Invoice, Memo, Note, Payment, Remark, Specimen, Tag
from tests.enforcement.support import names, refused, stored
from tests.enforcement.writes.test_bulk import upsert

Through = Doc.tags.through


def test_deleting_a_hidden_row_is_refused_as_deleting_a_missing_one_is(e):
    grant(e.alice, "delete", on=Doc)
    with enforced(e.alice):
        with refused() as hidden:
            e.b1.delete()
        with refused() as missing:
            Doc(pk=10**6).delete()
        e.a1.delete()
    assert str(hidden.value) == str(missing.value) and names(Doc.objects.all()) == ["doc-a2", "doc-b1"]


def test_a_querysets_delete_counts_no_hidden_link(e):
    grant(e.alice, "delete", on=Tag)
    with enforced(e.alice):
        assert Tag.objects.all().delete() == (3, {"app.Tag": 1, "app.Doc_tags": 2})


def test_a_querysets_protected_delete_names_no_hidden_row(books, policy):
    policy(Payment)
    seen, _unseen = (Payment.objects.create(invoice=books.mine) for _ in range(2))
    grant(books.alice, "view", on=seen)
    with enforced(books.alice), pytest.raises(ProtectedError) as raised:
        Invoice.objects.all().delete()
    assert raised.value.protected_objects == {seen}


def test_an_upsert_is_refused_for_a_hidden_row_that_may_be_changed(books):
    grant(books.alice, "change", on=Invoice)
    with enforced(books.alice), refused():
        upsert([Invoice(org=books.B, number=books.theirs.number, title="taken")], ["title"])


def test_a_hidden_link_is_neither_deleted_nor_edited(e):
    grant(e.alice, "change", on=e.a1)
    grant(e.alice, "view", on=(new := factories.TagFactory(name="new")))
    seen, unseen = (Through.objects.get(doc=e.a1, tag=tag) for tag in (e.open, e.closed))
    with enforced(e.alice):
        seen.tag = unseen.tag = new
        for write in (unseen.save, unseen.delete):
            with refused():
                write()
        seen.save()
    assert names(e.a1.tags.all()) == ["closed", "new"]


def test_moving_a_link_needs_change_on_the_row_that_loses_it(e):
    e.a1.tags.clear()
    grant(e.alice, "change", on=e.a1)
    with enforced(e.alice):
        with refused():
            Through.objects.filter(doc=e.a2).update(doc=e.a1)
        grant(e.alice, "change", on=e.a2)
        Through.objects.filter(doc=e.a2).update(doc=e.a1)
    assert names(e.a1.tags.all()) == ["open"]


def test_a_generic_relation_takes_no_hidden_child(e, policy):
    policy(Remark, rules={"view": where(text="seen"), "change": ALWAYS})
    seen, unseen = (Remark.objects.create(about=e.a1, text=text) for text in ("seen", "unseen"))
    specimen = Specimen.objects.create()
    with enforced(e.alice):
        with pytest.raises(AccessDenied):
            specimen.remarks.add(unseen)
        specimen.remarks.add(seen)
    assert list(specimen.remarks.all()) == [seen]


def test_update_does_not_store_the_null_that_a_hidden_value_reads_as(books, policy, declarations):
    @constraint(FieldContext)
    def write_only(context):
        if (context.field, context.action) == ("discount", "view"):
            context.deny()

    policy(Invoice, protected_fields=[])
    with enforced(books.alice):
        for value in (F("discount") + 1, None):
            with refused():
                Invoice.objects.update(discount=value)
        Invoice.objects.update(discount=3)
    assert stored(books.mine, "discount") == 3


@pytest.mark.parametrize("model", [Doc, Note])
def test_an_expression_in_bulk_create_reads_no_hidden_row(e, model):
    grant(e.alice, "add", on=Doc)
    parent = {"project": e.pA} if model is Doc else {"doc": e.a1}
    with enforced(e.alice):
        name = Coalesce(Subquery(Tag.objects.filter(pk=e.closed.pk).values("name")), Value("nothing"))
        model.objects.bulk_create([model(name=name, **parent)])
    assert model.objects.latest("pk").name == "nothing"


def test_a_hidden_value_does_not_decide_whether_bulk_update_is_allowed(e, policy):
    policy(Doc, rules={"change": ~where(department="secret-a2")})
    with enforced(e.alice):
        doc = Doc.objects.get(pk=e.a2.pk)
        doc.department = F("secret")
        Doc.objects.bulk_update([doc], ["department"])
    assert stored(doc, "department") is None


def test_a_copy_in_bulk_create_gets_the_default_of_a_hidden_field(e):
    grant(e.alice, "add", on=Doc)
    with enforced(e.alice):
        doc = Doc.objects.get(pk=e.a2.pk)
        doc.pk, doc.name = None, "copy"
        Doc.objects.bulk_create([doc])
    assert doc.secret == Doc.objects.get(name="copy").secret == ""


def test_what_bulk_create_puts_in_a_hidden_field_does_not_stay(books, policy):
    policy(Invoice, protected_fields=["modified"])
    with enforced(books.alice):
        [new] = Invoice.objects.bulk_create([Invoice(org=books.A)])
    assert new.modified is None and stored(new, "modified") is not None


def test_refreshing_a_row_that_may_only_be_added_shows_no_hidden_field(books):
    with enforced(books.alice):
        new = Invoice.objects.create(org=books.A)
        with unrestricted():
            Invoice.objects.update(total=99, title="edited")
        new.refresh_from_db()
        assert (new.title, new.total) == ("edited", None)


def test_a_child_is_not_saved_over_the_parent_of_another(e):
    mine, theirs = (Memo.objects.create(name="memo", project=e.pA) for _ in range(2))
    grant(e.alice, ["view", "change"], on=mine)
    mine.id, mine.name = theirs.id, "edited"
    with enforced(e.alice), pytest.raises(ValueError, match="differs from the key of its parent"):
        mine.save()
    assert stored(theirs, "name") == "memo"


def test_an_edit_of_the_users_own_row_does_not_authorize_its_bulk_update(w, policy):
    policy(User, rules={"view": where(pk=me.pk)})
    with enforced(w.alice), refused():
        w.alice.is_superuser, w.alice.first_name = True, "Alice"
        User.objects.bulk_update([w.alice], ["first_name"])


def test_an_insert_that_comes_past_the_hooks_is_refused(e):
    with enforced(e.alice), refused():
        Tag.objects._insert([Tag(name="new")], [Tag._meta.get_field("name")])

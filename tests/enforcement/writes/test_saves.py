"""`save()` and `delete()` under `enforced()`."""

from contextlib import nullcontext

import pytest
from django.db.models import F, ProtectedError, Subquery
from django.db.models.signals import post_save, pre_save

from accesscontrol import AccessDenied, access, enforced, grant, granted, revoke, where
from accesscontrol.decorators import requires
from accesscontrol.enforcement import activation
from accesscontrol.models import AuditEvent, Grant
from tests.app.models import Doc, Invoice, Line, Memo, Note, Payment, Post, Tag
from tests.enforcement.support import everything, refused, stored


def test_creating_needs_add_and_gives_the_creator_role(e, policy):
    policy(Doc, creator_role="editor")
    grant(e.alice, "add", on=Doc, where={"project": e.pA.pk})
    with enforced(e.alice):
        doc = Doc(name="new", project=e.pB)
        with refused():
            doc.save()
        with refused():
            Doc.objects.create(name="new", project=e.pA, secret="mine")
        doc.project = e.pA
        doc.save()
    assert access(e.alice).can("change", doc)


def test_saving_needs_change_and_never_touches_a_hidden_row(e):
    grant(e.alice, "change", on=[e.a1, e.b1])
    with enforced(e.alice):
        for doc in (e.a2, e.b1, Doc(pk=e.b1.pk, project=e.pB)):
            doc.name = "edited"
            with refused():
                doc.save()
            with refused():
                doc.save_base(raw=True)
        e.a1.name = "edited"
        e.a1.save()
        e.a1.project = e.pB
        with refused():
            e.a1.save()
    assert stored(e.a1, "name", "project") == ("edited", e.pA.pk)


def test_a_save_that_changes_nothing_needs_only_view_and_writes_nothing(books):
    revoke(books.alice, "change", on=books.mine)
    before = everything()
    with enforced(books.alice):
        Invoice.objects.get().save()
        with refused():
            books.theirs.save()
    assert everything() == before


def test_a_viewers_save_is_refused_if_the_model_itself_would_change_the_row(books):
    revoke(books.alice, "change", on=books.mine)
    Invoice.objects.update(title="")
    with enforced(books.alice), refused():
        Invoice.objects.get().save()


def test_numbering_and_totals_count_hidden_rows_and_leave_nothing_on_the_instance(books):
    grant(books.alice, "view", on=Invoice, where={"org": books.A.pk})
    with enforced(books.alice):
        new = Invoice.objects.create(org_id=books.A.pk)
        assert new.number == 3 and new.org is None and "org-A" not in str(vars(new._state))
        invoice = Invoice.objects.prefetch_related("lines").get(pk=books.mine.pk)
        Line.objects.create(invoice=invoice, amount=3000)
        assert invoice.total is None and stored(invoice, "total") == 3210
        invoice.title = "edited"
        invoice.save()
        assert invoice.total is None and [line.amount for line in invoice.lines.all()] == [10]
    assert stored(invoice, "total") == 3210


def test_what_the_model_computes_into_a_hidden_field_is_taken_off_an_earlier_instance(books):
    Line.objects.filter(pk=books.unseen.pk).update(amount=5)
    with enforced(books.alice):
        books.mine.title = "edited"
        books.mine.save()
    assert books.mine.total is None and stored(books.mine, "total") == 15


def test_receivers_see_the_whole_database_and_a_refused_save_reaches_none(e):
    counts = []

    def count(**kwargs):
        counts.append(Doc.objects.count())

    post_save.connect(count)
    try:
        with enforced(e.alice):
            Note.objects.create(name="note", doc=e.a1)
            with refused():
                Tag.objects.create(name="new")
    finally:
        post_save.disconnect(count)
    assert counts == [3]


def test_an_expression_in_a_save_reads_no_hidden_value(e):
    grant(e.alice, "change", on=e.a2)
    with enforced(e.alice):
        doc = Doc.objects.get(pk=e.a2.pk)
        doc.department = F("secret")
        doc.save()
        hidden = Subquery(Doc.objects.filter(pk=e.b1.pk).values("name"))
        from django.db.models import Value
        from django.db.models.functions import Coalesce

        note = Note.objects.create(name=Coalesce(hidden, Value("nothing")), doc=e.a1)
    assert (stored(doc, "department"), stored(note, "name")) == (None, "nothing")


def test_a_custom_action_stands_in_for_change_under_requires(books, policy):
    policy(Invoice, rules={"approve": granted() & ~where(title="approved")})
    revoke(books.alice, "change", on=books.mine)
    grant(books.alice, "approve", on=books.mine)
    grant(books.alice, "view", on=books.theirs)

    @requires("approve", on="invoice")
    def approve(invoice, other=None):
        for title in ("approved", "done"):
            (other or invoice).title = title
            (other or invoice).save()

    with enforced(books.alice):
        with refused():
            approve(books.mine, other=books.theirs)
        approve(books.mine)
        books.mine.title = "later"
        with refused():
            books.mine.save()
    assert stored(books.mine, "title") == "done"


def test_the_cap_and_the_trail_apply_to_our_own_models(e):
    grant(e.alice, ["view", "add", "change"], on=Grant)
    like = Grant.objects.filter(user=e.alice, field="", content_type__model="doc").first()
    with enforced(e.alice):
        with refused():
            Grant.objects.create(user=e.bob, content_type_id=like.content_type_id, key_int=e.b1.pk, mask=4)
        with refused():
            Grant.objects.filter(pk=like.pk).update(mask=31)
        Grant.objects.create(user=e.bob, content_type_id=like.content_type_id, key_int=e.a1.pk, mask=4)
    assert list(access(e.bob).filter("view", Doc)) == [e.a1]
    assert AuditEvent.objects.latest("pk").after["holder"]["name"] == "bob"


def test_deleting_needs_delete_on_the_whole_cascade(books):
    with enforced(books.alice):
        for delete in (books.theirs.delete, books.unseen.delete, books.mine.delete, Invoice.objects.all().delete):
            with refused():
                delete()
        assert Line.objects.all().delete()[0] == 1
        grant(books.alice, "delete", on=books.unseen)
        Invoice.objects.all().delete()
    assert list(Invoice.objects.all()) == [books.theirs]


def test_a_model_without_a_policy_cannot_delete_one_that_has_by_cascade(books, policy):
    from accesscontrol.policy.registry import registry

    policy(Line, parent=None)
    registry.put(Invoice, None)
    with enforced(books.alice):
        for delete in (books.mine.delete, Invoice.objects.all().delete):
            with refused():
                delete()
        books.theirs.delete()


def test_a_delete_filters_by_what_is_visible(e):
    grant(e.alice, "delete", on=Doc)
    for doc in (e.a1, e.b1):
        Note.objects.create(name=doc.name, doc=doc)
    with enforced(e.alice):
        assert Note.objects.filter(doc__name="doc-b1").delete()[0] == 0
        Doc.objects.filter(secret=None).delete()
    assert set(Doc.objects.all()) == {e.a1, e.b1}


def test_a_soft_delete_is_judged_as_a_delete_and_so_is_its_cascade(w, policy):
    policy(Post)
    post = Post.objects.create()
    reply = Post.objects.create(parent=post)
    grant(w.alice, ["view", "delete"], on=post)
    with enforced(w.alice):
        with refused():
            Post.objects.get().delete()
        grant(w.alice, "delete", on=reply)
        Post.objects.get().delete()
    assert stored(post, "gone") and stored(reply, "gone")


def test_a_protected_delete_names_no_hidden_row(books, policy):
    policy(Payment)
    seen, _unseen = (Payment.objects.create(invoice=books.mine) for _ in range(2))
    grant(books.alice, "view", on=seen)
    with enforced(books.alice), pytest.raises(ProtectedError) as raised:
        books.mine.delete()
    assert raised.value.protected_objects == {seen}


def test_a_write_that_comes_past_the_hooks_is_refused(e):
    grant(e.alice, "delete", on=Tag)
    with enforced(e.alice), refused():
        Doc.tags.through.objects.all()._raw_delete("default")


def test_a_multi_table_child_can_be_saved_by_its_own_key_alone(e):
    mine, theirs = (Memo.objects.create(name="memo", project=e.pA) for _ in range(2))
    grant(e.alice, ["view", "change"], on=mine)
    with enforced(e.alice):
        Memo(pk=mine.pk, name="edited").save(update_fields=["name"])
        with refused():
            Memo(pk=theirs.pk, name="edited").save(update_fields=["name"])
    assert stored(mine, "name") == "edited"


@pytest.mark.parametrize("is_taken", [True, False])
@pytest.mark.parametrize("is_first", [True, False], ids=["before our receiver", "after it"])
def test_a_models_own_code_cannot_give_a_stored_row_the_key_of_another(e, is_taken, is_first):
    def rekey(instance, **kwargs):
        instance.pk = e.b1.pk if is_taken else e.b1.pk + 100

    grant(e.alice, ["add", "change"], on=Doc)
    grant(e.alice, "change", on=Doc, fields=["secret"])
    activation.install()
    pre_save.connect(rekey, sender=Doc)
    if is_first:
        pre_save.receivers.insert(0, pre_save.receivers.pop())
    try:
        with enforced(e.alice), pytest.raises(AccessDenied) if is_taken else nullcontext():
            Doc.objects.get(pk=e.a1.pk).save()
    finally:
        pre_save.disconnect(rekey, sender=Doc)
    assert (stored(e.b1, "name"), Doc.objects.count()) == ("doc-b1", 3 if is_taken else 4)

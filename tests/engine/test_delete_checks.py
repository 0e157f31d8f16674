"""`deleted_with` lets a row go in its parent's cascade without `delete` of its own."""

import pytest
from django.contrib import admin
from django.db.models import ProtectedError
from rest_framework import viewsets
from rest_framework.test import force_authenticate

from accesscontrol import AccessDenied, access, enforced, grant, internals
from accesscontrol.admin import AccessAdminMixin
from accesscontrol.enforcement.writes import hooks
from accesscontrol.rest import HasAccess
from tests.app.models import Binder, Bottle, Carton, Company, Crate, Doc, Memo, Seat, Sheet, Squad


@pytest.fixture
def t(t, policy):
    """Ann may view and delete acme and its binder `top`. The rows below them are hidden from her."""
    policy(Sheet, deleted_with=["binder"])
    policy(Binder, deleted_with=["binder"])
    grant(t.ann, ["view", "delete"], on=[t.acme, t.top])
    return t


def by_access(user, row):
    access(user).delete(row)


def by_instance(user, row):
    with enforced(user):
        assert not {"app.Sheet"} & row.delete()[1].keys()


def by_queryset(user, row):
    with enforced(user):
        assert type(row).objects.filter(pk=row.pk).delete()[0] == 1


@pytest.mark.parametrize("delete", [by_access, by_instance, by_queryset])
def test_rows_follow_their_parent_to_any_depth(t, policy, delete):
    policy(Binder, deleted_with=[])
    with pytest.raises(AccessDenied) as denied:
        delete(t.ann, t.top)
    assert denied.value.blocked_by == ["app.binder"]
    policy(Binder, deleted_with=["binder"])
    delete(t.ann, t.top)
    assert list(Sheet.objects.all()) == [t.theirs]


@pytest.mark.parametrize("delete", [by_access, by_instance, by_queryset])
def test_deleting_one_directly_needs_delete(t, delete):
    grant(t.ann, "view", on=t.plan)
    with pytest.raises(AccessDenied):
        delete(t.ann, t.plan)


@pytest.mark.parametrize("above", ["nothing", "a row that stays", "itself", "a circle"])
def test_a_row_that_is_reached_by_another_key_needs_delete(t, policy, above):
    for model in (Seat, Squad):
        policy(model, deleted_with=["company"])
    last = Binder.objects.create(name="last", company=t.acme)
    child = Binder.objects.create(name="child", company=t.acme, binder=last)
    last.binder = {"a row that stays": t.other, "itself": last, "a circle": child}.get(above)
    last.save()
    with pytest.raises(AccessDenied):
        by_access(t.ann, t.acme)
    grant(t.ann, "delete", on=last)
    by_access(t.ann, t.acme)
    assert list(Company.objects.all()) == [t.zeta]


def test_a_multi_table_child_follows_by_its_own_policy(w, policy):
    Doc.objects.all().delete()
    Memo.objects.create(name="memo", project=w.pA)
    grant(w.alice, "delete", on=w.pA)
    policy(Doc, deleted_with=["project"])
    policy(Memo)
    with pytest.raises(AccessDenied):
        by_access(w.alice, w.pA)
    policy(Doc, deleted_with=[])
    policy(Memo, deleted_with=["project"])
    by_access(w.alice, w.pA)
    assert not Doc.objects.exists()


def test_a_database_cascade_through_a_model_without_a_policy(w, policy):
    policy(Crate)
    policy(Bottle, deleted_with=["carton"])
    bottle = Bottle.objects.create(carton=Carton.objects.create(crate=Crate.objects.create()))
    grant(w.alice, "delete", on=Crate)
    by_access(w.alice, bottle.carton.crate)
    assert not Bottle.objects.exists()


@pytest.mark.parametrize("is_protected", [False, True])
def test_a_soft_delete_may_take_its_own_dependants_and_no_others(t, monkeypatch, is_protected):
    def refuse(rows, using):
        raise ProtectedError("", set())

    def soft_delete(row):
        monkeypatch.setattr(internals, "rows_deleted_with", collect)
        taken[0].delete()

    def delete(row):
        monkeypatch.setattr(internals, "rows_deleted_with", refuse if is_protected else collect)
        return hooks._delete(soft_delete, row)

    taken, collect = [t.theirs], internals.rows_deleted_with
    monkeypatch.setattr(Binder, "delete", delete)
    with enforced(t.ann), pytest.raises(AccessDenied):
        t.top.delete()
    taken[:] = [t.plan]
    with enforced(t.ann):
        t.top.delete()
    assert set(Sheet.objects.all()) == {t.memo, t.theirs}


@pytest.mark.parametrize("base", [(AccessAdminMixin, admin.ModelAdmin), (admin.ModelAdmin,)], ids=["guard", "plain"])
def test_the_admins_confirmation_agrees_and_names_no_hidden_row(t, policy, rf, base):
    site, request = admin.AdminSite(), rf.get("/")
    site.register(Binder, type("BinderAdmin", (*base,), {"has_delete_permission": lambda *args: True}))
    site.register(Sheet, type("SheetAdmin", (AccessAdminMixin, admin.ModelAdmin), {}))
    request.user = t.ann
    grant(t.ann, "view", on=t.plan)

    def page():
        with enforced(t.ann):
            return site.get_model_admin(Binder).get_deleted_objects([t.top], request)

    lines, counts, needed, _protected = page()
    assert (needed, counts) == (set(), {"binders": 1, "sheets": 1})
    assert "memo" not in str(lines)
    policy(Sheet, deleted_with=[])
    assert page()[2] == {"sheet"}


def test_a_guarded_viewset_follows_it(t, policy, rf):
    class Binders(viewsets.ModelViewSet):
        queryset, permission_classes = Binder.objects.all(), [HasAccess]

    def status():
        force_authenticate(request := rf.delete("/"), t.ann)
        return Binders.as_view({"delete": "destroy"})(request, pk=t.top.pk).status_code

    policy(Sheet, deleted_with=[])
    assert status() == 403
    policy(Sheet, deleted_with=["binder"])
    assert status() == 204

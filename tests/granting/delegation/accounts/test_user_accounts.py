"""The delegation cap on user accounts, on every guarded path. Alice edits, and may edit any user."""

from contextlib import nullcontext

import pytest
from django import forms
from django.conf import settings
from django.contrib import admin
from django.contrib.auth.models import Group, Permission, User
from django.contrib.contenttypes.models import ContentType
from django.urls import path
from django.views import generic
from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol import (
    ALWAYS,
    NEVER,
    AccessDenied,
    AccessMixin,
    access,
    assign,
    grant,
    granted,
    me,
    unrestricted,
    where,
)
from accesscontrol.admin import AccessAdminMixin, AccessUserAdmin
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Actor, Membership
from tests import factories
from tests.app.models import Doc, Product, Profile
from tests.granting.delegation.support import FIELDS, api, without_policy
from tests.granting.support import MANAGER
from tests.rest.support import serializer, stored, viewset
from tests.support import allowed


def posted(user, changes):
    return {name: value for name, value in (forms.model_to_dict(stored(user), FIELDS) | changes).items() if value}


class Paths:
    """Each method makes one change as `editor` and returns nothing. Whether it was refused shows in the database."""

    def __init__(self, serve, client, policy):
        self.serve, self.client, self.policy = serve, client, policy

    def python(self, editor, user, changes):
        user = stored(user)
        vars(user).update(changes)
        try:
            access(editor).save(user)
        except AccessDenied:
            return

    def rest(self, editor, user, changes, **attributes):
        self.serve(users=viewset(User, **attributes))
        assert api(editor).patch(f"/users/{user.pk}/", changes).status_code in (200, 403)

    def rest_by_update(self, editor, user, changes):
        def update(self, instance, data):
            User.objects.filter(pk=instance.pk).update(**data)
            return instance

        self.rest(editor, user, changes, serializer_class=serializer(User, update=update))

    def rest_custom_action(self, editor, user, changes):
        @action(detail=True, methods=["post"])
        def publish(self, request, pk):
            row = self.get_object()
            vars(row).update(request.data)
            row.save()
            return Response()

        self.policy(User, actions={"publish": 32})
        self.serve(users=viewset(User, publish=publish))
        assert api(editor).post(f"/users/{user.pk}/publish/", changes).status_code in (200, 403)

    def rest_bulk_action(self, editor, user, changes):
        @action(detail=False, methods=["post"])
        def bulk(self, request):
            rows = list(self.get_queryset().filter(pk=user.pk))
            vars(rows[0]).update(request.data)
            User.objects.bulk_update(rows, list(request.data))
            return Response()

        self.serve(users=viewset(User, bulk=bulk, access_actions={"bulk": "change"}))
        assert api(editor).post("/users/bulk/", changes).status_code in (200, 403)

    def rest_nested_without_policy(self, editor, user, changes):
        def update(self, instance, data):
            vars(instance.user).update(data["user"])
            instance.user.save()
            return instance

        Profile.objects.get_or_create(user=user)
        self.policy(Profile, rules={"*": ALWAYS})
        nested = serializer(Profile, user=serializer(User, FIELDS)(), update=update)
        self.serve(profiles=viewset(Profile, nested))
        with without_policy(User):
            assert api(editor).patch(f"/profiles/{user.pk}/", {"user": changes}).status_code in (200, 403)

    def generic_view(self, editor, user, changes):
        view = type("Edit", (AccessMixin, generic.UpdateView), {"model": User, "fields": FIELDS, "success_url": "/"})
        self.serve(path("<pk>/", view.as_view()))
        self.client.force_login(editor)
        assert self.client.post(f"/{user.pk}/", posted(user, changes)).status_code in (302, 403)

    def admin_form(self, editor, user, changes):
        self.site(editor, type("Plain", (AccessAdminMixin, admin.ModelAdmin), {"fields": FIELDS}))
        response = self.client.post(f"/admin/auth/user/{user.pk}/change/", posted(user, changes))
        assert response.status_code in (200, 302, 403)

    def admin_action_without_policy(self, editor, user, changes):
        def edit(admin, request, rows):
            rows.update(**changes)

        self.site(editor, type("Acting", (AccessUserAdmin,), {"actions": [edit]}))
        editor.user_permissions.add(Permission.objects.get(codename="change_user"))
        with without_policy(User):
            response = self.client.post("/admin/auth/user/", {"action": "edit", "_selected_action": user.pk})
        assert response.status_code in (302, 403)

    def site(self, editor, declared):
        site = admin.AdminSite()
        site.has_permission = lambda request: True
        site.register(User, declared)
        self.serve(path("admin/", site.urls))
        self.client.force_login(editor)


@pytest.fixture(
    params=[
        *("python", "rest", "rest_by_update", "rest_custom_action", "rest_bulk_action", "rest_nested_without_policy"),
        *("generic_view", "admin_form", "admin_action_without_policy"),
    ]
)
def edit(request, anyone, serve, client, policy):
    """edit(editor, user, **changes) says whether the changes were stored."""

    def run(editor, user, **changes):
        getattr(Paths(serve, client, policy), request.param)(stored(editor), user, changes)
        return all(getattr(stored(user), name) == value for name, value in changes.items())

    return run


class TestEveryPath:
    def test_only_a_superuser_makes_or_edits_one(self, w, edit, root):
        assign(w.alice, MANAGER)
        User.objects.update(password="unusable")
        assert edit(w.alice, w.alice, first_name="Al")
        assert not edit(w.alice, w.alice, is_superuser=True)
        assert not edit(w.alice, w.bob, is_superuser=True)
        assert not edit(w.alice, root, first_name="x")
        assert edit(root, w.bob, is_superuser=True)

    def test_only_staff_make_staff(self, w, edit):
        assert not edit(w.alice, w.alice, is_staff=True)
        assert not edit(w.alice, w.bob, is_staff=True)
        User.objects.filter(pk=w.alice.pk).update(is_staff=True)
        assert edit(w.alice, w.bob, is_staff=True)
        assert not edit(w.carol, w.bob, password="taken")

    @pytest.mark.parametrize("name", ["password", "email", "username"])
    def test_signing_in_as_someone_takes_all_their_access(self, w, edit, name):
        assert edit(w.alice, w.bob, **{name: "first@example.test"})
        grant(w.bob, "view", on=w.b1)
        assert not edit(w.alice, w.bob, **{name: "second@example.test"})
        assert edit(w.bob, w.bob, **{name: "third@example.test"})

    def test_a_user_of_two_realms_is_not_one_realms_to_deactivate(self, shops, edit):
        w = shops
        assign(w.alice, MANAGER, on=w.north)
        w.north.members.add(w.bob, w.carol)
        w.south.members.add(w.bob)
        assert edit(w.alice, w.carol, is_active=False)
        assert not edit(w.alice, w.bob, is_active=False)
        w.south.members.add(w.alice)
        assert not edit(w.alice, w.bob, is_active=False)
        assign(w.alice, MANAGER, on=w.south)
        assert edit(w.alice, w.bob, is_active=False)

    def test_a_column_that_a_rule_reads_opens_only_what_the_editor_holds(self, w, edit, policy):
        policy(Doc, rules={"view": granted() | where(department=me.first_name)})
        Doc.objects.filter(pk=w.a1.pk).update(department="legal")
        assert edit(w.alice, w.alice, first_name="sales")
        assert not edit(w.alice, w.alice, first_name="legal")
        grant(w.alice, "view", on=w.a1)
        assert edit(w.alice, w.bob, first_name="legal")
        assert allowed(stored(w.bob), "view", Doc) == {w.a1}


@pytest.mark.usefixtures("anyone")
class TestLimits:
    def save(self, mine, user, **changes):
        user = stored(user)
        vars(user).update(changes)
        mine.save(user)

    def test_a_visitors_action_may_reset_a_password_and_so_may_unrestricted_code(self, w, serve, policy):
        @action(detail=False, methods=["post"])
        def publish(self, request):
            with unrestricted() if request.data else nullcontext():
                w.bob.set_password("new")
                w.bob.save()
            return Response()

        grant(w.bob, "view", on=w.a1)
        policy(User, actions={"publish": 32}, public={"publish": ALWAYS})
        serve(users=viewset(User, publish=publish))
        asked = [(w.alice, {}), (w.alice, {"trusted": 1}), (None, {})]
        as_visitor = 401 if settings.ENFORCED else 200
        assert [api(user).post("/users/publish/", body).status_code for user, body in asked] == [403, 200, as_visitor]

    def test_one_realms_sign_in_does_not_take_over_an_account_of_two(self, shops):
        w, bearer = shops, stored(shops.alice)
        setattr(bearer, BEARER, Bearer(w.north.pk, {}))
        confined = access(bearer)
        self.save(confined, w.alice, password="mine")
        w.south.members.add(w.alice)
        self.save(confined, w.alice, first_name="Al")
        with pytest.raises(AccessDenied):
            self.save(confined, w.alice, password="theirs")
        self.save(access(w.alice, realm=w.north), w.alice, password="still mine")

    def test_a_confined_superuser_is_no_superuser_over_accounts(self, shops, root):
        setattr(root, BEARER, Bearer(shops.north.pk, {}))
        w, confined = shops, access(root)
        w.south.members.add(w.bob)
        User.objects.filter(pk=root.pk).update(is_staff=True)
        root.is_staff = True
        for user, changes in [
            (w.alice, {"is_superuser": True}),
            (w.alice, {"is_staff": True}),
            (w.bob, {"password": "x"}),
            (root, {"password": "x"}),
        ]:
            with pytest.raises(AccessDenied):
                self.save(confined, user, **changes)
        self.save(confined, root, first_name="Root")
        self.save(confined, w.alice, password="x")

    def test_a_realms_manager_resets_the_passwords_of_its_own_users(self, shops, policy):
        w = shops
        policy(Product, rules={"view": granted() | where(name=me.username)})
        Product.objects.filter(pk=w.north_product.pk).update(name="bob")
        Membership.objects.create(realm=w.north, user=w.bob, actor=Actor.objects.create(slug="staff", realm=w.north))
        # Neither counts: one is no use outside the south, and the other is the north's to give.
        assign(w.bob, "editor", on=[w.south, w.north])
        with pytest.raises(AccessDenied, match="staff"):
            self.save(access(w.alice), w.bob, password="x")
        assign(w.alice, MANAGER, on=w.north)
        self.save(access(w.alice), w.bob, password="x")

    def test_a_protected_column_is_for_whoever_was_given_it(self, w, policy):
        policy(User, protected_fields=["first_name"])
        policy(Doc, rules={"view": where(name=me.first_name)})
        grant(w.alice, "change", on=User, fields="first_name")
        self.save(access(w.alice), w.bob, first_name="doc-a1")
        assert allowed(stored(w.bob), "view", Doc) == {w.a1}

    def test_a_stored_condition_reads_columns_too(self, shops):
        w = shops
        grant(w.bob, "view", on=Doc, where={"name": me.first_name})
        with pytest.raises(AccessDenied):
            self.save(access(w.bob), w.bob, first_name="doc-a1")
        self.save(access(w.alice), w.bob, first_name="Robert")
        w.south.members.add(w.bob)
        with pytest.raises(AccessDenied, match="realm"):
            self.save(access(w.alice), w.bob, first_name="Bobby")

    @pytest.mark.parametrize("through_a_group", [False, True])
    def test_what_an_account_holds_counts_before_it_opens_any_row(self, w, through_a_group):
        holder = w.bob.groups.create(name="team") if through_a_group else w.bob
        grant(holder, "view", on=Product)
        with pytest.raises(AccessDenied):
            self.save(access(w.alice), w.bob, password="x")

    def test_the_sites_operator_is_not_a_tenants_to_end(self, shops):
        w = shops
        assign(w.bob, MANAGER)
        with pytest.raises(AccessDenied):
            self.save(access(w.alice), w.bob, is_active=False)
        with pytest.raises(AccessDenied):
            access(w.alice).delete(stored(w.bob))
        access(w.alice).delete(stored(w.carol))

    def test_a_helpdesk_resets_the_password_of_one_who_may_close_their_account(self, w, policy):
        policy(User, rules={"delete": where(pk=me.pk), "share": NEVER, "*": ALWAYS})
        self.save(access(w.alice), w.bob, password="x")
        policy(User, rules={"share": where(pk=me.pk), "*": ALWAYS})
        with pytest.raises(AccessDenied, match="“share” on users"):
            self.save(access(w.alice), w.bob, password="y")

    def test_a_row_of_the_link_table_is_a_link(self, w, serve):
        @action(detail=True, methods=["post"])
        def join(self, request, pk):
            User.groups.through.objects.create(user_id=pk, group_id=request.data["group"])
            return Response()

        team, idle = factories.GroupFactory.create_batch(2)
        grant(team, "view", on=w.b1)
        serve(users=viewset(User, join=join, access_actions={"join": "change"}))
        url = f"/users/{w.alice.pk}/join/"
        assert [api(w.alice).post(url, {"group": each.pk}).status_code for each in (team, idle)] == [403, 200]

    def test_a_permission_is_not_renamed_into_another(self, w, policy):
        policy(Permission, rules={"*": ALWAYS})
        permission = Permission.objects.create(codename="x", content_type=ContentType.objects.get_for_model(Group))
        self.save(access(w.alice), permission, name="X")
        with pytest.raises(AccessDenied):
            self.save(access(w.alice), permission, codename="share_group")

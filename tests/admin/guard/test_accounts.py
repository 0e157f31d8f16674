import pytest
from django.contrib.admin import TabularInline
from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.admin import GroupAdmin, UserAdmin
from django.contrib.auth.models import Group, Permission, User

from accesscontrol import ALWAYS, access, assign, grant, me, restrict, where
from accesscontrol.admin import AccessAdminMixin, AccessGroupAdmin, AccessUserAdmin
from accesscontrol.models import AuditEvent
from accesscontrol.policy.registry import registry
from tests import factories
from tests.app.models import Doc
from tests.rest.support import stored


def permission(codename):
    return Permission.objects.get(codename=codename)


@pytest.fixture(autouse=True, params=["no policy", "policy", "mixin alone"])
def account_admins(request, w, admins, staff, policy):
    """Alice may edit users and groups, and is an editor of pA."""
    if request.param != "no policy":
        policy(User, rules={"view": ALWAYS})
        policy(Group, rules={"view": ALWAYS})
    if request.param == "mixin alone":
        admins(
            *((m, type("Own", (AccessAdminMixin, base), {})) for m, base in [(User, UserAdmin), (Group, GroupAdmin)])
        )
    else:
        admins((User, AccessUserAdmin), (Group, AccessGroupAdmin))
    w.alice.user_permissions.set(Permission.objects.filter(content_type__model__in=["user", "group"]))
    assign(w.alice, "editor", on=w.pA)


def edit(client, user, **changes):
    """The names of the fields that were refused, or the status."""
    user = stored(user)
    body = {name: getattr(user, name) for name in ("username", "email", "is_active", "is_staff", "is_superuser")}
    body |= {name: [row.pk for row in getattr(user, name).all()] for name in ("groups", "user_permissions")}
    body |= {"date_joined_0": "2026-01-01", "date_joined_1": "00:00"} | changes
    response = client.post(
        f"/admin/auth/user/{user.pk}/change/", {name: value for name, value in body.items() if value}
    )
    return list(response.context["adminform"].form.errors) if response.status_code == 200 else response.status_code


def test_a_group_is_joined_only_if_the_editor_holds_what_it_gives(w, staff):
    near, far, django = factories.GroupFactory.create_batch(3)
    assign(near, "viewer", on=w.pA)
    assign(far, "viewer", on=w.pB)
    django.permissions.add(permission("view_doc"))
    for user in (w.alice, w.bob):
        assert edit(staff, user, groups=[far.pk]) == edit(staff, user, groups=[django.pk]) == ["groups"]
    assert (edit(staff, w.bob, groups=[near.pk]), list(w.bob.groups.all())) == (302, [near])


def test_leaving_or_deleting_a_group_that_restricts_is_giving(w, staff):
    bound, plain, role = factories.GroupFactory(), factories.GroupFactory(), factories.RoleFactory()
    restrict(role, "view", on=Doc, where={"pages": 2})
    assign(bound, role)
    w.alice.groups.add(bound)
    assert edit(staff, w.alice, groups=[]) == ["groups"]
    assert [staff.post(f"/admin/auth/group/{g.pk}/delete/", {"post": "yes"}).status_code for g in (bound, plain)] == [
        403,
        302,
    ]


def test_only_permissions_that_the_editor_has_can_be_given(w, staff):
    group, held, lacking = factories.GroupFactory(), permission("view_group").pk, permission("delete_doc").pk
    assert [edit(staff, w.bob, user_permissions=[key]) for key in (lacking, held)] == [["user_permissions"], 302]
    url = f"/admin/auth/group/{group.pk}/change/"
    assert [staff.post(url, {"name": "g", "permissions": [key]}).status_code for key in (lacking, held)] == [200, 302]
    assert [row.pk for row in group.permissions.all()] == [held]


def test_only_a_superuser_makes_edits_or_deletes_one(w, staff):
    assign(w.alice, "permission-manager")
    assert edit(staff, w.alice, is_superuser=True) == edit(staff, w.bob, is_superuser=True) == ["is_superuser"]
    root = factories.UserFactory(is_superuser=True, is_staff=True)
    assert edit(staff, root, first_name="x") == 403
    assert {
        staff.post(f"/admin/auth/user/{root.pk}/{page}/", {"post": "yes"}).status_code
        for page in ("password", "delete")
    } == {403}
    staff.force_login(root)
    assert (edit(staff, w.bob, is_superuser=True), stored(w.bob).is_superuser) == (302, True)


@pytest.mark.parametrize(
    "raise_bob",
    [
        lambda w: grant(w.bob, "view", on=w.b1),
        lambda w: assign(w.bob, "viewer", on=w.B),
        lambda w: w.bob.user_permissions.add(permission("view_session")),
        lambda w: factories.RealmFactory().members.add(w.bob),
        lambda w: Doc.objects.filter(pk=w.b1.pk).update(owner=w.bob),
    ],
)
def test_nobody_takes_over_an_account_that_has_more(w, staff, raise_bob):
    def set_password():
        body = {"password1": "a new one!", "password2": "a new one!", "usable_password": "true"}
        return staff.post(f"/admin/auth/user/{w.bob.pk}/password/", body).status_code

    grant(w.bob, "view", on=w.a1)
    assert (set_password(), edit(staff, w.bob, email="bob@example.test")) == (302, 302)
    raise_bob(w)
    assert (set_password(), edit(staff, w.bob, email="alice@example.test")) == (403, ["email"])
    assert edit(staff, w.bob, first_name="Robert", is_active=False) == 302
    assert edit(staff, w.bob, is_active=True) == ["is_active"]


def test_users_can_be_listed_and_added(w, staff):
    assert "bob" in staff.get("/admin/auth/user/").text
    body = {"username": "new", "password1": "a new one!", "password2": "a new one!", "usable_password": "true"}
    assert staff.post("/admin/auth/user/add/", body).status_code == 302
    assert staff.get(f"/admin/auth/user/{User.objects.get(username='new').pk}/change/").status_code == 200


def test_an_inline_over_group_membership_is_capped_and_audited(w, staff, admins):
    members = type("Members", (TabularInline,), {"model": User.groups.through})
    admins((Group, type("WithMembers", (AccessGroupAdmin,), {"inlines": [members]})))
    group, links = factories.GroupFactory(), User.groups.through.objects
    assign(group, "viewer", on=w.pA)

    def save(**row):
        AuditEvent.objects.all().delete()
        body = {"name": group.name, "User_groups-TOTAL_FORMS": 1, "User_groups-INITIAL_FORMS": links.count()}
        body |= {f"User_groups-0-{name}": value for name, value in row.items()}
        status = staff.post(f"/admin/auth/group/{group.pk}/change/", body).status_code
        events = AuditEvent.objects.order_by("pk")
        return status, [(each.by_name, each.verb, (each.after or each.before)["holder"]["name"]) for each in events]

    assert not access(w.bob).can("view", w.a1)
    assert save(user=w.bob.pk) == (302, [("alice", "created", "bob")])
    assert access(w.bob).can("view", w.a1)
    link = links.get().pk
    assert save(id=link, user=w.carol.pk) == (302, [("alice", "deleted", "bob"), ("alice", "created", "carol")])
    assert save(id=link, user=w.carol.pk, DELETE="on") == (302, [("alice", "deleted", "carol")])
    assign(group, "viewer", on=w.pB)
    assert (save(user=w.bob.pk), links.count()) == ((403, []), 0)


def test_the_editable_list_is_capped(w, staff, admins):
    options = {"list_display": ["username", "is_superuser", "first_name"]}
    admins((User, type("Listed", (AccessUserAdmin,), options | {"list_editable": options["list_display"][1:]})))
    body = {"_save": "", "form-TOTAL_FORMS": 1, "form-INITIAL_FORMS": 1, "form-0-id": w.bob.pk}
    assert staff.post("/admin/auth/user/", body | {"form-0-is_superuser": "on"}).status_code == 200
    assert staff.post("/admin/auth/user/", body | {"form-0-first_name": "Robert"}).status_code == 302
    assert (stored(w.bob).is_superuser, stored(w.bob).first_name) == (False, "Robert")


def test_a_formset_does_not_delete_a_superuser(w, staff, admins):
    def get_changelist_formset(self, request):
        return AccessUserAdmin.get_changelist_formset(self, request, can_delete=True)

    options = {"list_editable": ["first_name"], "get_changelist_formset": get_changelist_formset}
    admins((User, type("Listed", (AccessUserAdmin,), options)))
    body = {"_save": "", "form-TOTAL_FORMS": 1, "form-INITIAL_FORMS": 1, "form-0-DELETE": "on"}
    for user, status in [(factories.UserFactory(is_superuser=True), 403), (w.bob, 302)]:
        assert staff.post("/admin/auth/user/", body | {"form-0-id": user.pk}).status_code == status


def test_the_history_names_no_author_from_another_realm(w, staff, policy):
    north, south = factories.RealmFactory.create_batch(2)
    north.members.add(w.alice, w.bob)
    south.members.add(w.bob, w.carol)
    if registry.find(User):
        policy(User, rules={"view": where(access_realms__members=me)})
    for author in (w.carol, w.alice):
        LogEntry.objects.log_actions(author.pk, [w.bob], CHANGE)
    entries = staff.get(f"/admin/auth/user/{w.bob.pk}/history/").context["action_list"]
    assert [entry.user.get_username() for entry in entries] == ["(hidden)", "alice"]

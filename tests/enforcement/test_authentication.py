"""Signing in, signing up and passwords, with a policy on the user model that shows nobody."""

import base64
import re

import pytest
from django.contrib.auth import login, views
from django.contrib.auth.forms import UserCreationForm
from django.contrib.auth.models import Permission, User
from django.http import HttpResponse
from django.urls import include, path
from rest_framework.decorators import api_view
from rest_framework.response import Response

from accesscontrol import NEVER, enforced, me, where
from accesscontrol.policy.registry import registry
from tests.enforcement.support import refused, stored


def sign_up(request):
    form = UserCreationForm(request.POST)
    if not form.is_valid():
        return HttpResponse(status=400)
    login(request, form.save(), "django.contrib.auth.backends.ModelBackend")
    return HttpResponse()


@pytest.fixture(autouse=True)
def site(w, policy, serve, middleware):
    policy(User, protected_fields=["email", "password"])
    w.alice.email = "alice@example.com"
    w.alice.set_password("first")
    w.alice.save()
    serve(
        path("", include("django.contrib.auth.urls")),
        path("sign-in/", views.LoginView.as_view(template_name="app/row.html")),
        path("sign-up/", sign_up),
        path("me/", lambda request: HttpResponse(f"{request.user} {request.user.has_perm('auth.view_group')}")),
        path("api/", api_view()(lambda request: Response(request.user.username))),
    )


def test_a_user_signs_in_and_changes_their_password(w, client):
    w.alice.user_permissions.add(Permission.objects.get(codename="view_group"))
    assert client.post("/sign-in/", {"username": "alice", "password": "first"}).status_code == 302
    assert stored(w.alice, "last_login") is not None
    changed = {"old_password": "first", "new_password1": "second", "new_password2": "second"}
    assert client.post("/password_change/", changed).status_code == 302
    assert client.get("/me/").content == b"alice True"
    basic = f"Basic {base64.b64encode(b'alice:second').decode()}"
    assert client.get("/api/", headers={"Authorization": basic}).json() == "alice"


def test_a_visitor_resets_a_password(w, client, mailoutbox):
    client.post("/password_reset/", {"email": "alice@example.com"})
    form = client.get(re.search(r"/reset/\S+", mailoutbox[0].body)[0]).url
    assert client.post(form, {"new_password1": "second", "new_password2": "second"}).status_code == 302
    assert User.objects.get(username="alice").check_password("second")


def test_a_visitor_signs_up_unless_the_policy_says_otherwise(client, policy):
    def attempt(name):
        client.logout()
        return client.post("/sign-up/", {"username": name, "password1": "x", "password2": "x"}).status_code

    assert [attempt("dave"), attempt("ALICE")] == [200, 400]
    for attributes in ({"require": {"add": NEVER}}, {"require": {}, "public": {"add": where(username="frank")}}):
        policy(User, **attributes)
        assert attempt("erin") == 302
    assert attempt("frank") == 200
    assert not User.objects.filter(username="erin").exists()


def test_nobody_gains_by_those_exceptions(w):
    with enforced(None):
        with refused():
            User.objects.create_superuser("root")
        dave = User.objects.create_user("dave")
        dave.is_staff = True
        with refused():
            dave.save()
        w.alice.set_password("stolen")
        with refused():
            w.alice.save()
    with enforced(w.bob):
        for write in (w.alice.save, lambda: User.objects.create_user("erin")):
            with refused():
                write()
        w.bob.set_password("own")
        w.bob.first_name = "Robert"
        with refused():
            w.bob.save()


def test_a_user_cannot_raise_themselves_by_any_kind_of_write(w, policy):
    policy(User, rules={"*": where(pk=me.pk)})
    with enforced(w.alice):
        with refused():
            User.objects.update(is_superuser=True)
        w.alice.is_superuser = True
        for write in (w.alice.save, lambda: User.objects.bulk_update([w.alice], ["is_superuser"])):
            with refused():
                write()
        assert User.objects.count() == 1


@pytest.mark.parametrize(
    "save", [lambda user: user.save(), lambda user: User.objects.bulk_update([user], ["is_superuser"])]
)
def test_nor_where_users_have_no_policy(w, save):
    registry.put(User, None)
    with enforced(w.alice), refused():
        w.alice.is_superuser = True
        save(w.alice)


def test_a_visitor_fills_in_the_protected_fields_that_the_new_user_could_change(policy):
    own = {"change": where(pk=me.pk)}
    policy(User, protected_fields=["first_name", "last_name"], field_rules={"first_name": own})
    with enforced(None):
        with refused() as raised:
            User.objects.create_user("dave", first_name="Dave", last_name="Vip")
        User.objects.create_user("dave", first_name="Dave", is_active=False)
    assert raised.value.fields == ["last_name"] and User.objects.get(username="dave").first_name == "Dave"

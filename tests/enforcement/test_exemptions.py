"""Code that sees the whole database: authentication of every kind, and checks of uniqueness."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib import auth
from django.contrib.auth.backends import RemoteUserBackend
from django.contrib.auth.models import User
from django.http import HttpResponse
from django.urls import path
from django.utils.functional import SimpleLazyObject
from rest_framework import serializers, validators

from accesscontrol import enforced
from tests.app.models import Doc, Invoice

ENFORCEMENT = "accesscontrol.middleware.EnforcementMiddleware"
WITH_TWIN = ["authenticate", "get_user", "has_perm", "has_module_perms"]
WITH_TWIN += [f"get_{kind}_permissions" for kind in ("user", "group", "all")]


def count(self):
    return Doc.objects.count()


async def count_async(self):
    return await Doc.objects.acount()


CountingBackend = type(
    "CountingBackend",
    (),
    dict.fromkeys([*WITH_TWIN, "with_perm", "other"], count) | {f"a{name}": count_async for name in WITH_TWIN},
)


class ByAddressBackend(RemoteUserBackend):
    def clean_username(self, address):
        return User.objects.get(email=address).username


def user_from_header(get_response):
    def middleware(request):
        request.user = SimpleLazyObject(lambda: User.objects.get(username=request.headers["X-User"]))
        return get_response(request)

    return middleware


@pytest.fixture
def site(e, policy, serve):
    """No user may view a user."""
    policy(User)
    serve(path("", lambda request: HttpResponse(f"{request.user} {Doc.objects.count()}")))


def test_the_methods_that_django_calls_on_a_backend_see_everything(e, settings):
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.CountingBackend"]
    with enforced(e.alice):
        [backend] = auth.get_backends()
        seen = {name: getattr(backend, name)() for name in [*WITH_TWIN, "with_perm"]}
        seen |= {f"a{name}": async_to_sync(getattr(backend, f"a{name}"))() for name in WITH_TWIN}
        assert seen == dict.fromkeys(seen, 3) and backend.other() == 2


def test_a_projects_own_middleware_finds_its_user(site, client, settings):
    settings.MIDDLEWARE = [f"{__name__}.user_from_header", ENFORCEMENT]
    assert client.get("/", headers={"X-User": "alice"}).text == "alice 2"


def test_a_remote_user_is_found_on_each_request(site, client, settings):
    User.objects.filter(username="alice").update(email="alice@example.com")
    settings.AUTHENTICATION_BACKENDS = [f"{__name__}.ByAddressBackend"]
    remote = "django.contrib.auth.middleware.RemoteUserMiddleware"
    settings.MIDDLEWARE = list(dict.fromkeys([*settings.MIDDLEWARE, ENFORCEMENT, remote]))
    assert [client.get("/", REMOTE_USER="alice@example.com").text for _ in range(2)] == ["alice 2"] * 2


def test_a_value_that_is_unique_for_a_date_is_compared_with_hidden_rows(books):
    class Titled(serializers.Serializer):
        title, modified = serializers.CharField(), serializers.DateTimeField()

        class Meta:
            validators = [validators.UniqueForYearValidator(Invoice.objects.all(), "title", "modified")]

    Invoice.objects.filter(pk=books.theirs.pk).update(title="taken")
    with enforced(books.alice):
        answers = [Titled(data={"title": title, "modified": books.theirs.modified}) for title in ("taken", "free")]
        assert [each.is_valid() for each in answers] == [False, True]

"""`unrestricted()` and `public_view` around the result of `include()`."""

from django.contrib.auth.models import User
from django.http import HttpResponse
from django.urls import include, path, resolve, reverse

from accesscontrol import unrestricted
from accesscontrol.decorators import public_view
from accesscontrol.marks import marks_of


def sees_users(request, word=""):
    return HttpResponse(f"{word}{User.objects.exists()}")


async def asees_users(request):
    return HttpResponse(str(await User.objects.aexists()))


inner = [path("sync/", sees_users, name="sync")]
urlpatterns = [path("async/", asees_users), path("inner/", include((inner, "inner")), {"word": "is "})]


def test_only_the_views_of_that_include_are_unrestricted(w, policy, serve, middleware, client):
    policy(User)
    serve(path("open/", public_view(unrestricted()(include((__name__, "open"))))), path("", include(__name__)))
    assert reverse("open:inner:sync") == "/open/inner/sync/"
    urls = ["/open/inner/sync/", "/open/async/", "/inner/sync/", "/async/"]
    assert [client.get(url).content for url in urls] == [b"is True", b"True", b"is False", b"False"]
    assert [marks_of(resolve(url).func) for url in urls[::2]] == [{"public", "unrestricted"}, set()]

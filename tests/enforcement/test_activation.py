"""The middleware and `enforced()`: where enforcement applies, and that no principal carries over."""

import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import async_to_sync
from django.db import connection
from django.http import HttpResponse, StreamingHttpResponse
from django.template import engines
from django.template.response import TemplateResponse
from django.test import AsyncClient
from django.urls import path

from accesscontrol import (
    AccessDenied,
    ConfigurationError,
    access,
    current_access,
    enforced,
    grant,
    predicate,
    unrestricted,
)
from accesscontrol.enforcement import scope
from tests.app.models import Doc
from tests.enforcement.support import stored

pytestmark = pytest.mark.usefixtures("middleware")


def count(request):
    return HttpResponse(Doc.objects.count())


async def count_async(request):
    return HttpResponse(await Doc.objects.acount())


def rendered(request):
    return TemplateResponse(request, engines["django"].from_string("{{ docs|length }}"), {"docs": Doc.objects.all()})


def streamed(request):
    return StreamingHttpResponse(str(Doc.objects.count()) for _ in range(2))


async def streamed_async(request):
    async def parts():
        for _ in range(2):
            yield str(await Doc.objects.acount())

    return StreamingHttpResponse(parts())


def rename(request):
    Doc.objects.update(name="edited")
    return HttpResponse()


def add(request):
    try:
        Doc.objects.create(name="new", project_id=request.GET["project"])
    except AccessDenied:
        if "swallow" in request.GET:
            return HttpResponse(status=500)
        raise


@pytest.fixture(autouse=True)
def routes(serve):
    views = [count, count_async, rendered, streamed, streamed_async, rename, add]
    serve(*(path(view.__name__, view) for view in views), path("open", unrestricted()(count_async)))


def is_clean():
    return current_access() is None and scope.current_scope() is None


@pytest.mark.parametrize("view", ["count", "count_async", "rendered"])
def test_each_request_is_enforced_for_its_own_user(e, client, view):
    for user, expected in [(e.alice, b"2"), (e.bob, b"0")]:
        client.force_login(user)
        response = client.get(f"/{view}")
        assert response.content == expected and "private" in response["Cache-Control"] and is_clean()
    assert client.get("/open").content == b"3"


def test_streams_keep_their_own_user_and_lend_it_to_nobody(e, client):
    client.force_login(e.alice)
    first = client.get("/streamed").streaming_content
    client = type(client)()
    client.force_login(e.bob)
    second = client.get("/streamed").streaming_content
    assert [next(first), next(second), is_clean(), Doc.objects.count(), next(first)] == [b"2", b"0", True, 3, b"2"]
    # A stream that is left to the garbage collector sets context variables from there, which can crash Python 3.11.
    assert [*first, *second] == [b"0"]


def test_concurrent_async_requests_keep_their_own_users(e):
    async def ask(user):
        client = AsyncClient()
        await client.aforce_login(user)
        stream = (await client.get("/streamed_async")).streaming_content
        return [(await client.get("/count")).content, *[part async for part in stream], is_clean()]

    async def both():
        return await asyncio.gather(ask(e.alice), ask(e.bob))

    assert async_to_sync(both)() == [[b"2", b"2", b"2", True], [b"0", b"0", b"0", True]]


def test_a_refusal_is_a_403_or_a_redirect_to_sign_in(e, client):
    for query in ("", "&swallow"):
        client.logout()
        assert client.get(f"/add?project={e.pA.pk}{query}").url.startswith("/accounts/login/?next=/add")
        client.force_login(e.alice)
        assert client.get(f"/add?project={e.pA.pk}{query}").status_code == 403
    assert client.get("/rename").status_code == 403 and is_clean()
    grant(e.alice, "change", on=Doc)
    assert client.get("/rename").status_code == 200
    assert [stored(doc, "name") for doc in (e.a1, e.b1)] == ["edited", "doc-b1"]


def test_too_many_candidates_is_a_400(e, client, policy, configure):
    policy(Doc, rules={"view": predicate(lambda principal, row: True)})
    configure(PREDICATE_LIMIT=2)
    client.force_login(e.alice)
    assert client.get("/count").status_code == 400


def test_a_task_that_outlives_its_request_counts_as_a_visitor(e, serve):
    tasks, ended = [], asyncio.Event()

    async def later():
        await ended.wait()
        return await Doc.objects.acount()

    async def view(request):
        tasks.append(asyncio.create_task(later()))
        return HttpResponse()

    async def run():
        client = AsyncClient()
        await client.aforce_login(e.alice)
        await client.get("/")
        ended.set()
        return await tasks[0]

    serve(path("", view))
    assert async_to_sync(run)() == 0


def test_a_block_ends_with_an_exception_and_stays_in_its_thread(e):
    with pytest.raises(ZeroDivisionError), enforced(access(e.alice)):
        assert current_access().principal.user == e.alice
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(is_clean).result()
        raise ZeroDivisionError
    assert is_clean() and Doc.objects.count() == 3


def test_mistakes_are_named(e, configure):
    with pytest.raises(ConfigurationError, match="generator"):
        unrestricted()(lambda: (yield))
    configure(ENFORCEMENT="off")
    with pytest.raises(ConfigurationError, match="'off'"), enforced(e.alice):
        pass


@pytest.mark.skipif(connection.vendor != "sqlite", reason="It needs no database")
def test_django_is_left_alone_until_enforcement_is_used_or_a_pickled_instance_needs_it(e, tmp_path):
    import pickle

    with enforced(e.alice):
        pickled = pickle.dumps(Doc.objects.get(pk=e.a2.pk))
    code = """
import django, pickle, sys
django.setup()
from django.db.models import Model
from accesscontrol.internals import hooks
assert not any(hasattr(getattr(*hooks.private_point(name)), "__wrapped__") for name in hooks.PRIVATE)
assert not hasattr(Model.save, "__wrapped__")
assert pickle.loads(sys.stdin.buffer.read()).secret is None
"""
    subprocess.run([sys.executable, "-c", code], input=pickled, check=True)


def test_an_async_request_is_refused_behind_the_views_own_500_too(e):
    client = AsyncClient()
    client.force_login(e.alice)
    assert async_to_sync(client.get)(f"/add?project={e.pA.pk}&swallow").status_code == 403


def test_a_stream_is_private_before_it_has_read_anything(e, client):
    response = client.get("/streamed")
    assert (response.get("Cache-Control"), list(response.streaming_content)) == ("private", [b"0", b"0"])

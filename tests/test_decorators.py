import asyncio
import inspect
import threading

import pytest
from asgiref.sync import async_to_sync
from rest_framework.response import Response
from rest_framework.test import APIClient

from accesscontrol import AccessDenied, ConfigurationError, acting_as, assign, grant, unrestricted
from accesscontrol.decorators import requires, requires_named, requires_on_return, requires_role
from tests.app.models import Doc, Note, Tag
from tests.rest.support import viewset
from tests.support import acting

GUARDS = [
    requires("view", on="row"),
    requires_on_return("view"),
    requires_named("reports.generate"),
    requires_role("viewer"),
]


def call(function, *args, **kwargs):
    return (async_to_sync(function) if inspect.iscoroutinefunction(function) else function)(*args, **kwargs)


def plain(row=None, *, access=None):
    """Returns its argument."""
    return row


async def awaited(row=None, *, access=None):
    """Returns its argument."""
    return row


both = pytest.mark.parametrize("function", [plain, awaited])


@both
@pytest.mark.parametrize("guard", GUARDS)
def test_each_guard_needs_a_principal_who_holds_what_it_asks(w, function, guard):
    guarded = guard(function)
    assert (inspect.signature(guarded), guarded.__doc__) == (inspect.signature(function), function.__doc__)
    with pytest.raises(AccessDenied, match="Nobody is acting"):
        call(guarded, w.a1)
    assign(w.alice, "viewer")
    grant(w.alice, "reports.generate")
    with acting_as(w.alice):
        assert call(guarded, row=w.a1, access=1) == w.a1
        with acting_as(w.bob):
            with pytest.raises(AccessDenied):
                call(guarded, w.a1)
            with unrestricted():
                assert call(guarded, w.a1) == w.a1
                with acting_as(w.bob), pytest.raises(AccessDenied):
                    call(guarded, w.a1)


@pytest.fixture
def alice(w):
    assign(w.alice, "editor", on=w.pA)
    with acting_as(w.alice):
        yield


@both
def test_requires_judges_rows_and_keys_alone_or_several(w, alice, function):
    by_row, by_key = requires("change", on="row")(function), requires("change", on="row", model=Doc)(function)
    for guarded, given in [
        (by_row, [w.a1, w.a2]),
        (by_key, w.a1.pk),
        (by_key, str(w.a1.pk)),
        (by_key, [w.a1, w.a2.pk]),
    ]:
        assert call(guarded, given) == given
    for guarded, given in [(by_row, [w.a1, w.b1]), (by_row, None), (by_key, w.b1.pk), (by_key, "x"), (by_key, w.pA)]:
        with pytest.raises(AccessDenied):
            call(guarded, given)
    with pytest.raises(Doc.DoesNotExist):
        call(by_key, 10**6)
    for given in (w.a1.pk, iter([w.a1]), Note(doc=w.a1)):
        with pytest.raises(ConfigurationError):
            call(by_row, given)


def test_requires_with_a_model_alone_asks_about_every_row(w, alice):
    guarded = requires("change", model=Doc)(plain)
    with pytest.raises(AccessDenied):
        guarded()
    grant(w.alice, "change", on=Doc)
    assert guarded(1) == 1


def missing(function, *args):
    with pytest.raises(AccessDenied) as denied:
        call(function, *args)
    return denied.value.missing


@both
def test_several_actions_are_all_needed_and_the_lacking_ones_are_named(w, alice, function):
    actions = ["view", "delete", "change", "publish"]
    guards = [requires(actions, on="row"), requires(actions, on="row", model=Doc), requires_on_return(actions)]
    grant(w.alice, "delete", on=w.a1)
    for guard in guards:
        assert missing(guard(function), w.a1) == ["publish"]
        assert missing(guard(function), [w.a1, w.a2]) == ["delete", "publish"]
    grant(w.alice, "publish", on=w.a1)
    assert [call(guard(function), w.a1) for guard in guards] == [w.a1] * 3
    assert list(call(requires_on_return(actions)(function), Doc.objects.all())) == [w.a1]
    grant(w.alice, "view", on=Doc)
    assert missing(requires({"view", "change"}, model=Doc)(function)) == ["change"]


def test_several_actions_do_not_tell_the_key_of_a_hidden_row_from_a_missing_one(w, alice):
    grant(w.alice, "delete", on=Doc)
    guarded = requires(["change", "delete"], on="row", model=Doc)(plain)
    assert missing(guarded, w.b1.pk) == missing(guarded, 10**6)


def test_several_named_permissions_are_all_needed(w, alice):
    guarded = requires_named(["reports.generate", "accesscontrol.escalate"])(plain)
    grant(w.alice, "reports.generate")
    assert missing(guarded) == ["accesscontrol.escalate"]
    grant(w.alice, "accesscontrol.escalate")
    assert guarded(1) == 1


def test_methods_and_async_generators_can_be_guarded(w, alice):
    class Service:
        @classmethod
        @requires("change", on="doc")
        def name(cls, doc):
            return doc.name

        @requires("change", on="doc")
        async def letters(self, doc):
            yield doc.name[0]

    async def spell(doc):
        return [letter async for letter in Service().letters(doc)]

    assert (Service.name(w.a1), call(spell, w.a1)) == ("doc-a1", ["d"])
    for function in (Service.name, spell):
        with pytest.raises(AccessDenied):
            call(function, w.b1)
    with pytest.raises(ConfigurationError, match="async generator"):
        requires_on_return("view")(Service.letters)


@pytest.mark.parametrize(
    ("decorate", "cause"),
    [
        (lambda: requires("view", on="rwo")(plain), "'row'"),
        (lambda: requires("view"), "on="),
        (lambda: requires([], on="row"), "at least one"),
        (lambda: requires(["view", 1], on="row"), "at least one"),
        (lambda: requires_on_return(()), "at least one"),
        (lambda: requires_named([]), "at least one"),
        (lambda: requires_named(plain), "takes a name"),
        (lambda: requires_role(), "slugs"),
        (lambda: requires_named("x")(staticmethod(plain)), "below @staticmethod"),
    ],
)
def test_a_mistake_fails_at_decoration(decorate, cause):
    with pytest.raises(ConfigurationError, match=cause):
        decorate()


@both
def test_requires_on_return_judges_what_comes_back(w, alice, function):
    guarded = requires_on_return("view")(function)
    for given in (None, [], w.a1, (w.a1, True), {"x": [w.a1, w.a2]}):
        assert call(guarded, given) == given
    assert list(call(guarded, iter([w.a1]))) == [w.a1]
    assert set(call(guarded, Doc.objects.all())) == set(call(guarded, Doc.objects.all()[:5])) == {w.a1, w.a2}
    for given in (w.b1, [w.a1, w.b1], {w.b1}, {"x": w.b1}, iter([w.b1])):
        with pytest.raises(AccessDenied):
            call(guarded, given)
    for given in ("text", [{"name": "x"}], Note.objects.all()):
        with pytest.raises(ConfigurationError):
            call(guarded, given)


def test_a_refused_return_rolls_back_the_functions_writes(w, alice):
    @requires_on_return("view")
    def make(project):
        Tag.objects.create(name="made")
        return Doc.objects.create(name="made", project=project)

    with pytest.raises(AccessDenied):
        make(w.pB)
    assert (Tag.objects.count(), Doc.objects.count()) == (0, 3)
    assert make(w.pA).pk


def test_any_one_role_will_do_and_an_unknown_one_is_a_mistake(w):
    assign(w.alice, "viewer")
    w.bob.is_superuser = True
    for user in (w.alice, w.bob):
        with acting_as(user):
            assert requires_role("editor", "viewer")(plain)(1) == 1
    with acting_as(w.alice), pytest.raises(ConfigurationError, match="'editor'"):
        requires_role("viewer", "edtor")(plain)()


def test_acting_as_can_confine(shops):
    assign(shops.alice, "viewer", on=shops.north)
    with acting_as(shops.alice, realm=shops.north):
        assert requires_role("viewer")(plain)(1) == 1
    with acting_as(shops.alice), pytest.raises(AccessDenied):
        requires_role("viewer")(plain)()


def test_nothing_leaks_after_an_exception_or_into_a_thread(w):
    seen = []
    with pytest.raises(ZeroDivisionError), acting_as(w.alice):
        thread = threading.Thread(target=lambda: seen.append(acting()))
        thread.start()
        thread.join()
        raise ZeroDivisionError
    assert [*seen, acting()] == [None, None]


def test_tasks_keep_their_own_principal_and_lose_a_bypass_that_has_ended(w):
    async def as_user(user):
        with acting_as(user):
            await asyncio.sleep(0)
            return acting()

    async def main():
        with unrestricted():
            late = asyncio.create_task(requires_role("viewer")(awaited)())
        with pytest.raises(AccessDenied):
            await late
        return await asyncio.gather(as_user(w.alice), as_user(w.bob))

    assert call(main) == [w.alice, w.bob]


def test_a_guarded_viewset_makes_its_user_current(w, serve):
    serve(docs=viewset(list=lambda self, request: Response(requires_named("reports.generate")(plain)(1))))
    client = APIClient()
    client.force_authenticate(w.alice)
    assert client.get("/docs/").json()["missing"] == ["reports.generate"]
    grant(w.alice, "reports.generate")
    assert (client.get("/docs/").json(), acting()) == (1, None)

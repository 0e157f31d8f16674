"""The methods of `access(user)`, their async twins, and the mistakes that they refuse."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import AnonymousUser

import accesscontrol as ac
from accesscontrol import Access, AccessDenied, ConfigurationError, access, assign, grant
from tests.app.models import Doc, Note, SoftDeleted
from tests.factories import GroupFactory, UserFactory


class TestAsking:
    def test_check_says_what_is_missing(self, w):
        for user, code in [(w.alice, "PERMISSION_DENIED"), (AnonymousUser(), "AUTHENTICATION_REQUIRED")]:
            with pytest.raises(AccessDenied) as denied:
                access(user).check("change", w.a1)
            assert (denied.value.code, denied.value.missing) == (code, ["change"])

    def test_get_tells_hidden_from_missing(self, w):
        grant(w.alice, "view", on=w.a1)
        assert access(w.alice).get(Doc, name="doc-a1") == w.a1
        with pytest.raises(AccessDenied):
            access(w.alice).get(Doc, name="doc-a2")
        with pytest.raises(Doc.DoesNotExist):
            access(w.alice).get(Doc, name="nothing")

    def test_actions_maps_every_action(self, w):
        grant(w.alice, ["view", "publish"], on=w.a1)
        found = access(w.alice).actions(w.a1)
        assert {name for name in found if found[name]} == {"view", "list", "publish"}
        assert {name for name in found if not found[name]} == {"add", "change", "delete", "share"}

    def test_soft_deleted_rows_stay_hidden(self, w, policy):
        policy(SoftDeleted)
        live = SoftDeleted.objects.create()
        grant(w.alice, "view", on=[live, SoftDeleted.objects.create(deleted=True)])
        assert list(access(w.alice).filter("view", SoftDeleted)) == [live]
        assert list(access(w.alice).filter("view", SoftDeleted.objects.all())) == [live]

    @pytest.mark.parametrize("standing", [{}, {"is_superuser": True}, {"is_active": False}])
    def test_an_unknown_name_is_an_error_for_anyone(self, w, standing):
        user = access(UserFactory(**standing))
        for ask, nearest in [
            (lambda: user.can("veiw", w.a1), "view"),
            (lambda: user.filter("veiw", Doc), "view"),
            (lambda: user.can("view", w.a1, "secrte"), "secret"),
            (lambda: user.has("reports.generat"), "reports.generate"),
            (lambda: user.has_role("editr"), "editor"),
            (lambda: user.can("view", Note()), "no policy"),
            (lambda: user.can("view", None), "model instance"),
        ]:
            with pytest.raises(ConfigurationError, match=nearest):
                ask()

    def test_only_users_and_requests_have_access(self, w):
        with pytest.raises(ConfigurationError, match="Group"):
            access(GroupFactory()).can("view", w.a1)


def test_a_new_row_cannot_be_saved_in_part(w):
    assign(w.alice, "editor", on=w.pA)
    with pytest.raises(ValueError, match="update_fields"):
        access(w.alice).save(Doc(name="new", project=w.pA), update_fields=["name"])
    assert not Doc.objects.filter(name="new").exists()


def test_every_method_has_a_twin():
    public = {name for name, value in vars(Access).items() if callable(value) and not name.startswith("_")}
    assert {name for name in public if f"a{name}" not in public and name[1:] not in public} == set()


def test_twins_answer_alike_from_async_code(w, either_size):
    assign(w.alice, "editor", on=w.A)
    grant(w.alice, "delete", on=w.a2)

    async def ask():
        alice = access(w.alice)
        assert [await alice.acan("change", row) for row in (w.a1, w.b1)] == [True, False]
        assert await alice.acan_any("change", Doc)
        assert {row async for row in await alice.afilter("view", Doc)} == {w.a1, w.a2}
        assert await (await alice.aprefilter("view", Doc)).acount() == 2
        assert await alice.aget(Doc, pk=w.a1.pk) == w.a1
        assert await alice.aactions_for([w.a1]) == {w.a1.pk: await alice.aactions(w.a1)}
        assert "secret" not in await alice.afields("view", w.a1)
        assert not await alice.ahas("reports.generate")
        assert not await alice.ahas_role("editor")
        await alice.asave(Doc(project=w.pA, name="new"))
        await alice.adelete(w.a2)
        with pytest.raises(AccessDenied):
            await alice.acheck("view", w.b1)

    async_to_sync(ask)()
    assert {row.name for row in w.pA.docs.all()} == {"doc-a1", "new"}


def test_check_names_a_denied_field(w):
    ac.grant(w.alice, ["view", "change"], on=w.a1)
    with pytest.raises(ac.AccessDenied) as raised:
        ac.access(w.alice).check("change", w.a1, "secret")
    assert raised.value.fields == ["secret"]


def test_prefetch_loads_only_the_allowed_rows(w):
    ac.grant(w.alice, "view", on=w.a1)
    project = type(w.pA).objects.prefetch_related(ac.access(w.alice).prefetch("docs", type(w.a1))).get(pk=w.pA.pk)
    assert list(project.docs.all()) == [w.a1]

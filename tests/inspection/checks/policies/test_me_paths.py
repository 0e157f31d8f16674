import pytest
from django.contrib.auth.models import User
from django.db.models import Q

from accesscontrol import access, me, where
from tests.app import models
from tests.app.models import Doc
from tests.inspection.checks.support import assert_only, found

TYPO = where(pages__gt=me.profile.levl)


@pytest.mark.parametrize(
    "attributes",
    [
        {"rules": {"view": ~TYPO}},
        {"require": {"*": ~TYPO}},
        {"public": {"view": ~TYPO}},
        {"field_rules": {"secret": {"view": ~TYPO}}},
        {"after_change": ~(TYPO & where(pages=1))},
        {"rules": {"view": where(~Q(pages__in=[1, me.profile.levl]))}},
        {"rules": {"view": where(Q(pages=1) ^ Q(pages=me.profile.levl))}},
    ],
)
def test_a_misspelt_path_under_a_negation_is_an_error(policy, attributes):
    policy(Doc, **attributes)
    assert_only("E011", "app.Profile has no 'levl'. Did you mean 'level'?")


@pytest.mark.parametrize("rule", [TYPO, ~~TYPO, ~where(~Q(pages=me.profile.levl))])
def test_one_that_only_closes_rows_is_a_warning(policy, rule):
    policy(Doc, require={"view": rule})
    assert_only("W005", "me.profile.levl")


@pytest.mark.parametrize(
    ("path", "text"),
    [
        (me.clearanse, "auth.User has no 'clearanse'"),
        (me.claim["level"], "Did you mean 'claims'"),
        (me.get_username, "is a method"),
        (me.groups.name, "many rows"),
        (me.profile.user.owned_docs.pages, "many rows"),
    ],
)
def test_each_way_of_leading_nowhere_is_named(policy, path, text):
    policy(Doc, require={"view": ~where(name=path)})
    assert_only(code="E011", text=text)


@pytest.mark.parametrize(
    "path", [me.pk, me.profile.user_id, me.owned_docs, me.is_authenticated, me.date_joined.year, me.claims["a"]["b"]]
)
def test_fields_relations_properties_and_claims_are_paths(policy, path):
    policy(Doc, require={"view": ~where(pages=path)})
    assert found() == {}


def grade_users(get_response):
    def middleware(request):
        request.user.grade = 3
        return get_response(request)

    return middleware


class TestAnAttributeThatIsSetAtRunTime:
    @pytest.fixture(autouse=True)
    def rule(self, policy):
        policy(Doc, rules={"view": ~where(pages__gt=me.grade)})

    def test_it_still_decides(self, w):
        w.alice.grade, w.bob.grade = 0, 1
        assert [access(user).filter("view", Doc).count() for user in (w.alice, w.bob)] == [0, 3]

    @pytest.mark.parametrize(
        ("name", "value"), [("grade", None), ("__annotations__", {"grade": int}), ("__getattr__", print)]
    )
    def test_the_class_can_declare_it(self, monkeypatch, name, value):
        assert_only("E011", "me.grade")
        monkeypatch.setattr(User, name, value, raising=False)
        assert found() == {}

    def test_middleware_that_sets_it_is_enough(self, settings):
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.grade_users"]
        assert found() == {}

    def test_other_code_that_sets_such_a_name_makes_it_a_warning(self, monkeypatch):
        monkeypatch.setattr(grade_users, "__module__", models.__name__)
        monkeypatch.setattr(models, "grade_users", grade_users, raising=False)
        assert_only("W005", "me.grade")

"""The system checks of settings and interceptors."""

import pytest

from tests.inspection.checks.support import assert_only, found, messages, reported

OURS = ["accesscontrol.rest.HasAccess"]


def test_a_missing_backend_is_a_warning(settings):
    settings.AUTHENTICATION_BACKENDS = ["django.contrib.auth.backends.ModelBackend"]
    assert reported("W001", "AccessBackend")


@pytest.mark.parametrize(
    ("value", "code", "text"),
    [
        ({"INLINE_LIMT": 1}, "E007", "INLINE_LIMIT"),
        ({"INLINE_LIMIT": -1}, "E008", "-1"),
        ({"INLINE_LIMIT": 1.5}, "E008", "1.5"),
        ({"HOLDINGS_MAX_AGE": "2"}, "E008", "'2'"),
        ({"PREPARE_STATEMENTS": "no"}, "E008", "'no'"),
        ({"CREATE_USER": "tests.gone"}, "E008", "tests.gone"),
        ({"INTERCEPTORS": "tests.factories.UserFactory"}, "E008", "INTERCEPTORS"),
        ({"INTERCEPTORS": [1]}, "E008", "[1]"),
        ([], "E008", "dict"),
    ],
)
def test_a_wrong_setting_is_named(settings, value, code, text):
    settings.ACCESSCONTROL = value
    assert reported(code, text)


def test_sound_settings_have_no_messages(configure):
    path = "tests.factories.UserFactory"
    configure(PREPARE_STATEMENTS=False, CREATE_USER=path, INTERCEPTORS=[path])
    assert messages() == []


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("ACCESS_CONTROL", {"REF_MAX_AGE": 60}, "Did you mean ACCESSCONTROL?"),
        ("ACESSCONTROL", {"INTERCEPTORS": []}, "ACESSCONTROL"),
        ("DJANGO_ACCESSCONTROL", {"INTERCEPTORS": []}, "DJANGO_ACCESSCONTROL"),
        ("ACCESSCONTROL_INTERCEPTORS", [], "ACCESSCONTROL['INTERCEPTORS']"),
        ("DEFAULT_PERMISSION_CLASSES", OURS, "REST_FRAMEWORK['DEFAULT_PERMISSION_CLASSES']"),
        ("REST_FRAMEWORK", {"DEFAULT_PERMISSION_CLASS": OURS}, "'DEFAULT_PERMISSION_CLASS'] is not read"),
        ("RESTFRAMEWORK", {"DEFAULT_PERMISSION_CLASSES": OURS}, "RESTFRAMEWORK"),
    ],
)
def test_a_setting_that_nothing_reads_is_named(settings, name, value, text):
    setattr(settings, name, value)
    assert_only("E016", text)


def test_other_settings_with_such_names_are_left_alone(settings):
    settings.ACCESS_CONTROL = {"ALLOW_ORIGIN": "*"}
    settings.ACCESS_CONTROL_ALLOW_ORIGIN = "*"
    settings.ACCESSCONTROL_BASE = dict(settings.ACCESSCONTROL)
    settings.DEFAULT_PERMISSION_CLASSES = OURS
    settings.REST_FRAMEWORK = {"DEFAULT_PERMISSION_CLASSES": OURS}
    assert found() == {}


def hook(self, *args):
    pass


async def late(self, *args):
    pass


class Base:
    is_suitable = success = hook


@pytest.fixture
def interceptor(configure, monkeypatch):
    def install(base, methods):
        monkeypatch.setitem(globals(), "Installed", type("Installed", (base,), methods))
        configure(INTERCEPTORS=[f"{__name__}.Installed"])

    return install


@pytest.mark.parametrize(
    ("base", "methods", "code", "text"),
    [
        (object, {"is_suitable": hook, "sucess": hook}, "E017", "Did you mean 'success'"),
        (Base, {"sucess": hook}, "E017", "Did you mean 'success'"),
        (Base, {"isSuitable": hook}, "E017", "'is_suitable'"),
        (Base, {"before_handle": classmethod(hook)}, "E017", "'before_handler'"),
        (object, {"success": hook}, "E017", "needs the method is_suitable"),
        (Base, {"success": late}, "E017", "async"),
        (Base, {"authenticate": hook}, "W011", "'before_handler'"),
    ],
)
def test_a_method_of_an_interceptor_that_nothing_calls_is_named(interceptor, base, methods, code, text):
    interceptor(base, methods)
    assert_only(code, text)


def test_an_interceptor_may_have_helpers(interceptor):
    interceptor(Base, {"before": hook, "successes": hook, "success": lambda self, *args: self.before()})
    assert found() == {}

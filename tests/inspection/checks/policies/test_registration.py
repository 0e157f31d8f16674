import sys
from importlib import import_module

import pytest
from django.apps import apps

from accesscontrol import ConfigurationError, Policy, access, declare, has_role
from tests.app import policies
from tests.app.models import Doc, DocProxy, LogEntry, Note, Product, Profile
from tests.inspection.checks.support import assert_only, found

SOURCE = "from accesscontrol import Policy, register\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    """write("policy.py") adds a file to the folder of an app that has no policies."""
    monkeypatch.setattr(apps.get_app_config("guardian"), "path", str(tmp_path))

    def add(name, source=SOURCE):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(source)

    return add


@pytest.mark.parametrize(
    ("name", "source", "code"),
    [
        ("policy.py", SOURCE, "E012"),
        ("polices.py", "import accesscontrol\naccesscontrol.register()", "E012"),
        ("policies/documents.py", SOURCE, "E012"),
        ("permissions.py", SOURCE, "W006"),
        ("constraints.py", "from accesscontrol import constraint", "W006"),
    ],
)
def test_a_file_of_policies_that_nothing_imports_is_named(write, monkeypatch, name, source, code):
    write(name, source)
    module = "guardian." + name.removesuffix(".py").replace("/", ".")
    assert_only(code, f"{module} registers policies")
    monkeypatch.setitem(sys.modules, module, policies)
    assert found() == {}


def test_other_files_are_left_alone(write):
    write("policy.py", "from accesscontrol import access\nfrom django.contrib.admin import register")
    write("policy_draft.py", "accesscontrol (")
    write("tests.py")
    assert found() == {}


def test_policies_beside_the_urlconf_are_in_no_app(tmp_path, monkeypatch, settings):
    (tmp_path / "mysite").mkdir()
    for name, source in [("__init__.py", ""), ("urls.py", "urlpatterns = []"), ("policies.py", SOURCE)]:
        (tmp_path / "mysite" / name).write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    import_module("mysite")
    settings.ROOT_URLCONF = "mysite.urls"
    assert_only("W006", "mysite.policies")


def test_no_policy_names_the_file_and_no_other_model(w, tmp_path, monkeypatch):
    with pytest.raises(ConfigurationError, match=r"app.Note has no policy. Register one .* @register\(Note\).$"):
        access(w.alice).filter("view", Note)
    monkeypatch.setattr(apps.get_app_config("app"), "path", str(tmp_path))
    (tmp_path / "policy.py").write_text(SOURCE)
    with pytest.raises(ConfigurationError, match=r"Nothing imports tests\.app\.policy:"):
        access(w.alice).filter("view", Note)


def test_a_policy_that_was_never_registered_is_named(monkeypatch):
    def define(name, base=Policy):
        kind = type(name, (base,), {"__module__": policies.__name__})
        monkeypatch.setattr(policies, name, kind, raising=False)
        return kind

    define("BasePolicy")
    assert found() == {}
    define("NotePolicy", define("Shared"))
    assert_only("W006", "NotePolicy is not registered")
    assert "Shared" not in found()["W006"]


def test_a_key_to_a_realm_without_a_wall_is_a_warning(policy):
    policy(LogEntry)
    assert_only("W007", "Set realm = 'realm'")
    for realm in (None, "realm"):
        policy(LogEntry, realm=realm)
        assert found() == {}


def test_so_is_a_key_to_a_walled_parent(policy):
    policy(Product, parent=None)
    assert_only("W007", "Set parent = 'shop'")


def test_a_key_to_a_user_is_not(policy, monkeypatch):
    user = Profile._meta.get_field("user").related_model
    policy(user)
    policy(Profile)
    monkeypatch.setattr("accesscontrol.policy.hierarchy.REALM", user._meta.label)
    assert "Profile" not in found().get("W007", "")


@pytest.mark.parametrize(
    ("model", "option", "value", "text"),
    [
        (Doc, "permissions", [("share_doc", "Can post it")], "app.share_doc counts as the action 'share'"),
        (Doc, "default_permissions", ("view", "share"), "app.share_doc"),
        (DocProxy, "permissions", [("share_docproxy", "Can post it")], "app.share_docproxy"),
        (Doc, "permissions", [("list_doc", "Can put it on sale")], "the action 'list'"),
    ],
)
def test_a_permission_of_the_projects_that_counts_as_our_action_is_named(monkeypatch, model, option, value, text):
    monkeypatch.setattr(model._meta, option, value)
    assert_only("W008", text)


def test_one_for_a_custom_action_or_without_a_policy_is_not(monkeypatch):
    monkeypatch.setattr(Doc._meta, "permissions", [("publish_doc", "Can publish")])
    monkeypatch.setattr(Note._meta, "permissions", [("share_note", "Can post it")])
    assert found() == {}


@pytest.mark.parametrize("name", ["app.view_note", "app.can_close", "app.publish_doc"])
def test_a_named_permission_that_a_model_has_too_is_named(declarations, name):
    declare(name)
    assert_only("W008", name)


@pytest.mark.parametrize(
    "attributes", [{"rules": {"view": ~has_role("veiwer")}}, {"require": {"view": has_role("veiwer")}}]
)
def test_a_limiting_role_that_is_nearly_a_default_role_is_named_without_a_database(policy, attributes):
    policy(Doc, **attributes)
    assert_only("W003", "Did you mean 'viewer'")

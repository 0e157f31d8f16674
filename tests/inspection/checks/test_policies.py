import pytest
from django.core import checks
from django.db import models
from django.db.models import F
from django.test.utils import isolate_apps

from accesscontrol import ALWAYS, ConfigurationError, access, grant, granted, has_role, may, me, restrict, where
from accesscontrol.models import Grant, Restriction, Role
from tests.app.models import Doc, Note, Org, Project, Remark

MISTAKES = [
    ("E001", {"parent": "projcet"}, "project"),
    ("E001", {"parent": "tags"}, "foreign keys"),
    ("E001", {"parent": "owner"}, "no policy"),
    ("E001", {"realm": "project"}, "Realm"),
    ("E001", {"protected_fields": ["secrte"]}, "secret"),
    ("E001", {"protected_fields": "secret"}, "list"),
    ("E001", {"field_rules": {"name": {"view": ALWAYS}}}, "not a protected field"),
    ("E001", {"condition_paths": ["project__nmae"]}, "name"),
    ("E001", {"rules": {"view": where(gone=1)}}, "gone"),
    ("E001", {"rules": {"view": ~where(pages__near=1)}}, "near"),
    ("E001", {"rules": {"view": where(pages="x")}}, "does not compile"),
    ("E001", {"rules": {"view": where(pages=F("gone"))}}, "gone"),
    ("E001", {"rules": {"view": where(project=me)}}, "does not hold a user"),
    ("E001", {"rules": {"view": where(project__in=[me])}}, "does not hold a user"),
    ("E001", {"rules": {"view": where(pages__in=[me.pk, F("gone")])}}, "me"),
    ("E001", {"rules": {"view": granted(on="name")}}, "not a relation"),
    ("E001", {"rules": {"view": granted(on="notes")}}, "no policy"),
    ("E001", {"rules": {"view": granted(on="pages", model="app.Gone")}}, "names no model"),
    ("E001", {"rules": {"view": granted(model=Project)}}, "on="),
    ("E002", {"require": {"veiw": ALWAYS}}, "view"),
    ("E002", {"public": {"*": ALWAYS}}, "Unknown action"),
    ("E002", {"rules": {"view": may("publish", on="project")}}, "publish"),
    ("E002", {"rules": {"*": granted(on="project")}}, "publish"),
    ("E002", {"require": {"*": granted(on="project")}}, "publish"),
    ("E002", {"default_roles": {"viewer": ["veiw"]}}, "view"),
    ("E003", {"actions": {"publish": 32, "archive": 32}}, "share the bit"),
    ("E003", {"actions": {"publish": 48}}, "power of two"),
    ("E003", {"actions": {"publish": 2**52}}, "power of two"),
    ("E003", {"actions": {"view": 64}}, "built in"),
    ("E004", {"rules": {"view": may("change"), "change": may("view")}}, "circle"),
    ("E004", {"rules": {"view": may("list")}}, "circle"),
    ("E006", {"rules": {"view": True}}, "not a rule"),
    ("E001", {"condition_paths": ["project__name__contains"]}, "not a path"),
    ("E001", {"rules": {"view": granted(on="pages__gt", model=Project)}}, "does not end in a column"),
    ("E001", {"rules": {"view": may("view", on="gone")}}, "gone"),
    ("E006", {"field_rules": {"secret": ALWAYS}}, "dict of actions"),
    ("E006", {"parent": ["project"]}, "must be a name"),
    ("E006", {"condition_paths": "project"}, "must be lists"),
    ("E006", {"default_roles": {"viewer": "view"}}, "must be lists"),
    ("E006", {"rules": [ALWAYS]}, "dict"),
    ("E006", {"requires": {"view": ALWAYS}}, "require"),
]


def messages(databases=(), **options):
    found = checks.run_checks(tags=["accesscontrol"], databases=databases, **options)
    assert all(message.hint for message in found)
    return [(message.id.removeprefix("accesscontrol."), message.msg) for message in found]


def reported(code, text, **options):
    return any(found == code and text in message for found, message in messages(**options))


def test_a_sound_project_has_no_messages(db):
    assert messages(databases=["default"]) == []


@pytest.mark.parametrize(("code", "attributes", "text"), MISTAKES)
def test_a_mistake_in_a_policy_is_named_and_the_policy_decides_nothing(w, policy, code, attributes, text):
    policy(Doc, **attributes)
    assert reported(code, text)
    with pytest.raises(ConfigurationError):
        access(w.alice).can("view", w.a1)


def test_star_may_rely_on_the_actions_that_it_covers(policy):
    policy(Doc, rules={"*": granted(on="project"), "publish": granted()})
    assert messages() == []


def test_circles_across_models_are_found(policy):
    policy(Project, rules={"view": may("view", on="docs")})
    policy(Doc, rules={"view": may("view", on="project")})
    assert reported("E004", "app.Doc:view -> app.Project:view")


def test_parents_that_lead_back_are_found(policy):
    with isolate_apps("tests.app"):

        class Egg(models.Model):
            hen = models.ForeignKey("Hen", models.CASCADE)

            class Meta:
                app_label = "app"

        class Hen(models.Model):
            laid_as = models.ForeignKey(Egg, models.CASCADE, related_name="+")

            class Meta:
                app_label = "app"

    policy(Egg, parent="hen")
    policy(Hen, parent="laid_as")
    assert reported("E001", "lead back")


def test_a_composite_key_is_refused(policy):
    with isolate_apps("tests.app"):

        class Pair(models.Model):
            pk = models.CompositePrimaryKey("left", "right")
            left = models.IntegerField()
            right = models.IntegerField()

            class Meta:
                app_label = "app"

    policy(Pair)
    assert reported("E005", "composite")


def test_a_mistake_in_one_policy_does_not_stop_the_checks(policy):
    policy(Org, rules=[ALWAYS], actions=[])
    policy(Note, rules={"view": may("view", on="doc__project__org")})
    assert reported("E006", "app.Org")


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


def test_stored_rows_that_name_a_removed_field_are_reported_with_a_database(w):
    grant(w.alice, "view", on=Doc, where={"pages": 1})
    grant(w.bob, "view", on=Doc, fields="secret")
    restrict("viewer", "view", on=Doc, where={"pages": 1})
    Grant.objects.filter(user=w.alice).update(condition=[{"first": 1}])
    Grant.objects.filter(user=w.bob).update(field="second")
    Restriction.objects.update(condition=[{"third": 1}])
    assert all(reported("W002", name, databases=["default"]) for name in ("first", "second", "third"))
    assert messages() == []


def test_a_role_that_code_names_and_nothing_creates_is_reported_with_a_database(db, policy):
    policy(Doc, creator_role="edtior", rules={"view": has_role("viewer") | ~has_role("auditor")})
    assert reported("W003", "Did you mean 'editor'", databases=["default"])
    assert reported("W003", "auditor", databases=["default"])
    assert messages() == []
    Role.objects.bulk_create([Role(slug="edtior"), Role(slug="auditor")])
    assert messages(databases=["default"]) == []


def test_sound_settings_have_no_messages(configure):
    path = "tests.factories.UserFactory"
    configure(PREPARE_STATEMENTS=False, CREATE_USER=path, INTERCEPTORS=[path])
    assert messages() == []


def test_a_rule_cannot_follow_a_generic_key(policy):
    policy(Remark, rules={"view": where(about=1)})
    assert reported("E001", "generic")


def test_stored_rows_are_not_judged_by_a_broken_policy_or_where_our_tables_are_not(w, policy, settings):
    grant(w.alice, "view", on=Doc, where={"pages": 1})
    Grant.objects.filter(user=w.alice).update(condition=[{"first": 1}])
    settings.DATABASE_ROUTERS = [type("Elsewhere", (), {"allow_migrate": lambda *args, **kwargs: False})()]
    assert not reported("W002", "first", databases=["default"])
    settings.DATABASE_ROUTERS = []
    assert reported("W002", "first", databases=["default"])
    policy(Doc, parent="gone")
    assert not reported("W002", "first", databases=["default"])

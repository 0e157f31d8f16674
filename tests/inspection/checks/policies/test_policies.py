"""The system checks of what a policy declares."""

import pytest
from django.db import models
from django.db.models import F
from django.test.utils import isolate_apps

from accesscontrol import ALWAYS, ConfigurationError, access, granted, may, me, where
from tests.app.models import Doc, Note, Org, Project, Remark
from tests.inspection.checks.support import messages, reported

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
    ("E006", {"parent": 1}, "must be a name"),
    ("E006", {"condition_paths": "project"}, "must be lists"),
    ("E006", {"default_roles": {"viewer": "view"}}, "must be lists"),
    ("E006", {"rules": [ALWAYS]}, "dict"),
    ("E006", {"requires": {"view": ALWAYS}}, "require"),
]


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


def test_a_rule_cannot_follow_a_generic_key(policy):
    policy(Remark, rules={"view": where(about=1)})
    assert reported("E001", "generic")

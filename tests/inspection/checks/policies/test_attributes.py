import pytest
from django.utils.functional import SimpleLazyObject

from accesscontrol import NEVER, Policy, RowContext, access, constraint, granted, me, where
from accesscontrol.policy.registry import registry
from tests.app.models import Doc, Shop, Tag
from tests.inspection.checks.support import assert_only, found

OWNER, DRAFT = where(owner=me), where(status="draft")
LIMITS = {"change": DRAFT}


@pytest.mark.parametrize(
    ("attributes", "code", "text"),
    [
        ({"protect_fields": ["secret"]}, "E010", "Did you mean 'protected_fields'"),
        ({"protectedFields": "__all__"}, "E010", "'protected_fields'"),
        ({"PROTECTED_FIELDS": ("status",)}, "E010", "'protected_fields'"),
        ({"hidden_fields": ["status"]}, "E010", "'protected_fields'"),
        ({"protected": ["status"]}, "E010", "'protected_fields'"),
        ({"requirements": LIMITS}, "E010", "Did you mean 'require'"),
        ({"required": {"delete": NEVER}}, "E010", "'require'"),
        ({"restrictions": LIMITS}, "E010", "'require'"),
        ({"Require": LIMITS}, "E010", "'require'"),
        ({"rlues": LIMITS}, "E010", "'rules'"),
        ({"permissions": {"*": NEVER}}, "E010", "Rules go in"),
        ({"requirements": {"view": OWNER}, "rules": {"view": granted() | OWNER}}, "E010", "'require'"),
        ({"requirements": LIMITS, "require": {"view": OWNER}}, "E010", "'require'"),
        ({"after_update": DRAFT}, "E010", "'after_change'"),
        ({"parnet": "project"}, "E010", "'parent'"),
        ({"belongs_to": "project"}, "E010", "'parent'"),
        ({"tenant_path": "project__org"}, "E010", "'realm'"),
        ({"Meta": type("Meta", (), {"require": LIMITS})}, "E010", "Set require on the policy itself"),
        ({"Extra": type("Extra", (), {"require": LIMITS})}, "W004", "Set require"),
        ({"protect_fields": ["status"], "protected_fields": ["secret"]}, "W004", "'protected_fields'"),
        ({"required": DRAFT}, "W004", "'require'"),
        ({"delete": DRAFT}, "W004", "Rules go in"),
        ({"by_status": {"draft": DRAFT}}, "W004", "by_status"),
        ({"creator_roll": "editor"}, "W004", "'creator_role'"),
        ({"defualt_roles": {"reader": ["view"]}}, "W004", "'default_roles'"),
    ],
)
def test_an_attribute_that_nothing_reads_is_named(policy, attributes, code, text):
    policy(Doc, **attributes)
    assert_only(code, text)


def test_a_wall_that_is_there_anyway_makes_it_a_warning(policy):
    policy(Shop, tenant_path="realm")
    assert_only("W004", "'realm'")


@pytest.mark.parametrize(
    "attributes",
    [
        {"is_owner": OWNER, "is_public": DRAFT, "PUBLIC": DRAFT, "can_view": lambda self, user: True},
        {"READ": ["view"], "ACTIONS": ["view"], "label": "Documents", "scope": "docs", "limit": 3},
        {"export_fields": ["name"], "public_fields": ["name"], "secret_label": "name", "SECRET_FIELDS": ["secret"]},
        {"unprotected_fields": ["name"], "tenant_label_field": "project"},
        {"hidden_fields": ["secret"], "protected_fields": ["secret", "status"]},
        {"required": DRAFT, "require": {"change": DRAFT & OWNER}},
        {"shared": LIMITS | {"view": OWNER}, "require": LIMITS},
        {"limits": LIMITS, "rules": {"view": OWNER, **LIMITS}},
        {"RULES": LIMITS, "rules": LIMITS},
        {"SPARE": {"draft": DRAFT}},
        {"by_status": {"draft": DRAFT}, "rules": {"view": ~DRAFT}},
        {"_requirements": LIMITS},
        {"hidden_fields": ["status"], "columns": classmethod(lambda cls: cls.hidden_fields)},
        {"Meta": type("Meta", (), {"verbose_name": "x"})},
        {"everything": Doc.objects.all(), "first": SimpleLazyObject(Doc.objects.first)},
    ],
)
def test_a_helper_is_left_alone(policy, attributes):
    policy(Doc, **attributes)
    assert found() == {}


def test_a_helper_may_serve_another_policy_or_a_constraint(policy, declarations):
    policy(Tag, for_docs=LIMITS, while_frozen={"change": NEVER})
    policy(Doc, require=LIMITS)
    assert_only("E010", "while_frozen")
    constraint(RowContext)(lambda context: context.narrow(registry.declared(Tag).while_frozen[context.action]))
    assert found() == {}


def test_a_reported_policy_still_decides(w, policy):
    policy(Doc, requirements=LIMITS, rules={"view": where(name="doc-a1")})
    assert list(access(w.alice).filter("view", Doc)) == [w.a1]


def test_a_mixin_after_policy_is_hidden_by_its_defaults(policy):
    mixin = type("Frozen", (), {"require": {"change": NEVER}})
    policy(Tag)
    registry.put(Tag, type("Right", (mixin, Policy), {}))
    assert found() == {}
    registry.put(Tag, type("Wrong", (Policy, mixin), {}))
    assert_only("E010", "Frozen.require is ignored")


def test_a_colon_in_place_of_the_equals_sign_is_an_error(policy):
    policy(Doc, __annotations__={"require": {"view": where(pages=1)}, "rules": dict})
    assert_only("E010", "require has an annotation and no value")


@pytest.mark.parametrize("name", ["has_object_permission", "get_queryset", "readonly_fields"])
def test_another_librarys_hook_is_pointed_out(policy, name):
    policy(Doc, **{name: lambda self: False})
    assert_only("W004", name)

"""`superuser_bypass` and `django_permissions`, and the settings that are their defaults."""

import pytest
from django.contrib.auth.models import Permission

from accesscontrol import ALWAYS, ConfigurationError, access, constraint, grant, where
from accesscontrol.policy.constraints import EntityContext
from tests.app.models import Doc, Project, Sheet
from tests.factories import UserFactory
from tests.support import agreed


@pytest.fixture
def root(db):
    return UserFactory(is_superuser=True)


def test_a_policy_can_judge_superusers_like_anyone(w, root, policy, declarations):
    policy(Doc, superuser_bypass=False)
    grant(root, ["view", "change"], w.a1)
    constraint(EntityContext)(lambda context: context.deny() if context.action == "change" else None)
    assert agreed(root, "view", Doc) == {w.a1} and agreed(root, "change", Doc) == set()
    assert not access(root).can("view", w.a1, "secret")
    assert len(agreed(root, "change", Project)) == 2 and access(root).has("reports.generate")


def test_the_setting_is_the_default(w, t, root, policy, configure):
    assert access(root).can("view", w.a1)
    configure(SUPERUSER_BYPASS=False)
    grant(root, "view", Sheet)
    assert agreed(root, "view", Doc) == agreed(root, "view", Sheet) == set()
    assert not access(root, realm=t.acme).can("view", t.plan) and not access(root).has("reports.generate")
    policy(Doc, superuser_bypass=True)
    assert len(agreed(root, "view", Doc)) == 3


@pytest.mark.parametrize("by_setting", [False, True])
@pytest.mark.parametrize(("mode", "counts"), [("grant", [3, 3, 1]), ("require", [0, 1, 0]), ("ignore", [0, 1, 1])])
def test_what_djangos_permission_does(w, policy, configure, by_setting, mode, counts):
    configure(DJANGO_PERMISSIONS=mode) if by_setting else policy(Doc, django_permissions=mode)
    for user in (w.alice, w.bob):
        user.user_permissions.add(Permission.objects.get(codename="view_doc"))
    for user in (w.bob, w.carol):
        grant(user, ["view", "publish"], w.a1)
    for action in ("view", "list"):
        assert [len(agreed(user, action, Doc)) for user in (w.alice, w.bob, w.carol)] == counts
    # Django has no permission for it, so none can be required.
    assert agreed(w.carol, "publish", Doc) == {w.a1}


def test_a_public_row_needs_no_permission_and_a_misspelt_mode_is_refused(w, policy):
    policy(Doc, django_permissions="require", rules={"view": ALWAYS}, public={"view": where(name="doc-a1")})
    assert agreed(w.alice, "view", Doc) == {w.a1}
    assert "required as well" in str(access(w.alice).explain("view", w.a2))
    policy(Doc, django_permissions="required")
    with pytest.raises(ConfigurationError, match="'required'"):
        access(w.alice).can("view", w.a1)

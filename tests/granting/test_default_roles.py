"""What `migrate` does to default roles once the tables are there."""

import pytest

from accesscontrol import access, assign
from accesscontrol.policy.named_permissions import declare
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import problems
from tests.app.models import Doc
from tests.granting.support import migrate, stored
from tests.support import allowed


def test_migrating_again_changes_nothing(w):
    before = stored()
    migrate()
    assert stored() == before


def test_an_unused_bit_may_change_its_name(w, policy):
    policy(Doc, actions={"archive": 32}, default_roles={"editor": ["archive"]})
    migrate()
    assign(w.alice, "editor", on=w.pB)
    assert (allowed(w.alice, "archive", Doc), allowed(w.alice, "change", Doc)) == ({w.b1}, set())


@pytest.mark.parametrize(("names", "shares"), [("*", False), (["*"], False), (["*", "share"], True)])
def test_a_star_is_every_action_but_share(w, policy, names, shares):
    policy(Doc, default_roles={"boss": names})
    migrate()
    assign(w.alice, "boss")
    missing = {action for action in registry.get(Doc).bits if not access(w.alice).can(action, w.a1)}
    assert missing == (set() if shares else {"share"})


def test_a_named_permission_comes_and_goes_with_the_code(w, policy, declarations):
    for name in ("reports.run", "delete"):
        declare(name)
    policy(Doc, default_roles={"boss": ["reports.run", "delete"]})
    migrate()
    migrate()
    assign(w.alice, "boss")
    assert (access(w.alice).has("reports.run"), access(w.alice).has("delete")) == (True, False)
    assert access(w.alice).can("delete", w.a1)
    policy(Doc, default_roles={"boss": ["delete"]})
    migrate()
    assert not access(w.alice).has("reports.run")


@pytest.mark.parametrize(("names", "code"), [(["reports.rn"], "E002"), (["*", "veiw"], "E002"), ("view", "E006")])
def test_a_mistake_fails_the_check(policy, names, code):
    policy(Doc, default_roles={"boss": names})
    assert [each.code for each in problems(registry.get(Doc))] == [code]

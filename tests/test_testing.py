"""`assert_access()`, the assertion for a project's own tests."""

import pytest

from accesscontrol import access, assign, given, where
from accesscontrol.testing import assert_access, assert_who
from tests.app.models import Doc, Seat, Sheet, Squad
from tests.factories import UserFactory

pytestmark = pytest.mark.usefixtures("declarations")


def test_the_assertion_passes_on_the_truth_and_prints_the_difference(w):
    assign(w.alice, "editor", on=w.pA)
    assert_access(w.alice, ["view", "change"], Doc, [w.a1, w.a2])
    assert_access(access(w.bob), "view", Doc.objects.filter(project=w.pA), [])
    with pytest.raises(AssertionError) as failure:
        assert_access(w.alice, "view", Doc.objects.order_by("pk"), [w.a1, w.b1])
    assert str(failure.value).splitlines() == [
        "The access of alice differs:",
        f"  view on <Doc: doc-a2> (pk={w.a2.pk}) should be denied, but is allowed by the list and the check",
        f"  view on <Doc: doc-b1> (pk={w.b1.pk}) should be allowed, but is denied by the list and the check",
    ]
    with pytest.raises(AssertionError, match="not among the rows"):
        assert_access(w.bob, "view", Doc.objects.none(), [w.a1])
    with pytest.raises(ValueError, match="one action"):
        assert_access(w.bob, [], Doc, [])


def test_it_takes_a_tenant_and_given_values(t, policy):
    policy(Sheet, public={"view": where(name=given.name)})
    assert_access(None, "view", Sheet, [t.plan], given={"name": "sheet-plan"})
    Seat.objects.create(user=t.ann, company=t.zeta)
    assign(t.ann, "reader")
    assert_access(access(t.ann), "view", Sheet, [t.theirs], realm=t.zeta)
    assert_who("view", t.plan, [t.ann, t.ben, t.zoe], given={"name": "sheet-plan"})


def test_it_asks_has_perm_of_a_superuser_without_the_bypass(w, policy, monkeypatch):
    policy(Doc, superuser_bypass=False)
    root = UserFactory(is_superuser=True)
    assert_access(root, "view", Doc, [])
    monkeypatch.setattr(root, "has_perm", lambda *args: True)
    with pytest.raises(AssertionError, match="is allowed by the user's has_perm"):
        assert_access(root, "view", Doc, [])


def test_assert_who_names_each_user_or_team_that_differs(t):
    assign(t.web, "writer", on=t.top)
    t.web.users.add(t.ann)
    assert_who("change", t.memo, [t.ann])
    assert_who("change", t.memo, [t.web], holders=Squad)
    with pytest.raises(AssertionError) as failure:
        assert_who("change", t.memo, [t.ben])
    assert str(failure.value).splitlines()[1:] == [
        f"  <User: ben> (pk={t.ben.pk}) should be allowed, but is denied by the list of who() and the check",
        f"  <User: ann> (pk={t.ann.pk}) should be denied, but is allowed by the list of who() and the check",
    ]

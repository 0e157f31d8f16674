"""`assert_access()`, the assertion for a project's own tests."""

import pytest

from accesscontrol import access, assign
from accesscontrol.testing import assert_access
from tests.app.models import Doc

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

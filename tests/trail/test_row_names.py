"""An event keeps what its target was called."""

import pytest

from accesscontrol import grant
from tests.app.models import Doc
from tests.granting.support import statements
from tests.trail.test_recording import taken


def test_the_name_outlives_the_row(w):
    grant(w.bob, "view", on=w.a1)
    grant(w.bob, "view", on=Doc)
    Doc.objects.update(name="renamed")
    w.pA.delete()
    assert [event.target_name for event in taken()] == ["doc-a1", None, "renamed"]


@pytest.mark.parametrize("name", [lambda doc: doc.secret, lambda doc: doc.project.name, lambda doc: 1 / 0])
def test_a_name_reads_no_protected_field_or_other_row_and_never_fails(w, monkeypatch, name):
    monkeypatch.setattr(Doc, "__str__", name)
    grant(w.alice, "view", on=w.a1)
    assert statements(lambda: grant(w.bob, "view", on=w.a1)) == statements(
        lambda: grant(w.carol, "view", on=[w.a1, w.a2, w.b1])
    )
    assert {event.target_name for event in taken()} == {"doc-a1", "doc-a2", "doc-b1"}

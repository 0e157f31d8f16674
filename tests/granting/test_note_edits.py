"""Editing a note alone gives and takes nothing, so the cap has no say in it."""

import pytest

from accesscontrol import AccessDenied, access, assign, grant, restrict
from accesscontrol.models import Assignment, Grant
from tests.app.models import Doc


@pytest.mark.parametrize("model", [Grant, Assignment])
def test_a_sharer_may_reword_what_they_could_not_give(w, model, hours):
    grant(w.alice, "share", on=w.a1)
    restrict("editor", "change", on=Doc, where={"pages": 1})
    grant(w.bob, "delete", on=w.a1, expires=hours(1))
    assign(w.bob, "editor", on=w.a1, expires=hours(1))
    record = model.objects.get(user=w.bob)
    record.note = "reworded"
    access(w.alice).save(record)
    record.note, record.expires = "and longer", None
    with pytest.raises(AccessDenied):
        access(w.alice).save(record)
    assert model.objects.get(user=w.bob).note == "reworded"

"""`str()` of a row whose `__str__` reads something hidden."""

import pytest

from accesscontrol import enforced, grant
from accesscontrol.enforcement.reads import row_names
from tests.app.models import Doc


@pytest.fixture
def name(w, monkeypatch):
    """name(function) is Alice's `str()` of a document with that `__str__`, whose project and secret are hidden."""
    grant(w.alice, "view", on=w.a1)

    def of(function):
        monkeypatch.setattr(Doc, "__str__", function, raising=False)
        monkeypatch.setattr(row_names, "_hooked", set())
        row_names._hook_model(Doc)
        with enforced(w.alice):
            return str(Doc.objects.get(pk=w.a1.pk))

    return of


@pytest.mark.parametrize("function", [lambda row: row.secret, lambda row: row.project.name])
def test_it_falls_back_on_djangos_own(w, name, function):
    assert name(function) == f"Doc object ({w.a1.pk})"


def test_any_other_name_or_mistake_is_left_alone(name):
    assert name(lambda row: f"{row.name} {row.secret}") == "doc-a1 None"
    with pytest.raises(AttributeError):
        name(lambda row: row.missing)

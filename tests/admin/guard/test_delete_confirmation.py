"""The delete confirmation neither names nor counts hidden rows."""

import pytest

from accesscontrol import grant
from tests import factories
from tests.admin.support import PROJECTS
from tests.app.models import Note, Project

pytestmark = pytest.mark.usefixtures("site")


def test_the_delete_confirmation_names_no_hidden_row(w, staff):
    url, b2 = f"{PROJECTS}{w.pB.pk}/delete/", factories.DocFactory(name="doc-b2", project=w.pB)
    grant(w.alice, ["view", "delete"], on=[w.pB, b2])
    assert "doc-b1" not in staff.get(url).text
    assert staff.post(url, {"post": "yes"}).status_code == 403
    grant(w.alice, "delete", on=w.b1)
    response = staff.get(url)
    assert ("doc-b1" in response.text, "doc-b2" in response.text) == (False, True)
    assert dict(response.context["model_count"]) == {"projects": 1, "docs": 1}
    assert (staff.post(url, {"post": "yes"}).status_code, Project.objects.count()) == (302, 1)


def test_the_delete_confirmation_counts_nothing_below_a_hidden_row(w, staff):
    Note.objects.create(name="note", doc=w.b1)
    grant(w.alice, ["view", "delete"], on=w.pB)
    grant(w.alice, "delete", on=w.b1)
    assert dict(staff.get(f"{PROJECTS}{w.pB.pk}/delete/").context["model_count"]) == {"projects": 1}

"""django-admin-sortable2's drag and drop."""

import pytest

from accesscontrol import grant
from tests.packages.admin_addons.models import Slide


@pytest.fixture
def slides(alice):
    names = ["one", "two", "viewed", "covert"]
    rows = [Slide.objects.create(name=name, position=at, budget=71001) for at, name in enumerate(names, 1)]
    grant(alice, ["view", "change"], rows[:2])
    grant(alice, "view", rows[2])
    return rows


def test_the_list_shows_nothing_hidden(client, site, slides):
    text = client.get(f"{site}/slide/").text
    assert ("viewed" in text, "covert" in text, "71001" in text) == (True, False, False)


@pytest.mark.parametrize(("other", "status", "first"), [(1, 200, "two"), (2, 400, "one"), (3, 400, "one")])
def test_only_rows_that_may_be_changed_are_moved(client, site, slides, other, status, first):
    sent = {"updatedItems": [[slides[0].pk, other + 1], [slides[other].pk, 1]]}
    assert client.post(f"{site}/slide/adminsortable2_update/", sent, "application/json").status_code == status
    assert Slide.objects.first().name == first
    assert set(Slide.objects.values_list("budget", flat=True)) == {71001}

"""With django-polymorphic, a row has one answer, whether or not it is loaded as its real class."""

import pytest

from accesscontrol import access, grant, who
from tests.packages.shapes.models import Asset, Contract


@pytest.fixture
def draft(alice):
    grant(alice, ["view", "change", "delete"], on=Asset)
    Asset.objects.create(name="plain", price=1)
    Contract.objects.create(name="signed", price=2, signed=True)
    return Contract.objects.create(name="draft", price=3)


@pytest.mark.parametrize("polymorphic", [True, False])
def test_every_way_of_asking_agrees(alice, draft, polymorphic):
    rows = Asset.objects.all() if polymorphic else Asset.objects.non_polymorphic()
    assert {row.name for row in access(alice).filter("view", rows)} == {"plain", "signed"}
    for row in rows:
        answers = access(alice).can("view", row), bool(access(alice).explain("view", row)), alice in who("view", row)
        assert set(answers) == {row.name != "draft"}


def test_the_parents_api_shows_and_changes_what_the_childs_policy_allows(api, alice, draft):
    listed = sorted(api.get("/asset/").json(), key=lambda row: row["name"])
    assert listed == [{"name": "plain", "price": 1}, {"name": "signed"}]
    assert api.patch(f"/asset/{draft.pk}/", {"name": "mine"}).status_code == 404
    grant(alice, ["view", "change"], on=Asset.objects.non_polymorphic().get(pk=draft.pk))
    assert api.patch(f"/asset/{draft.pk}/", {"name": "mine"}).status_code == 200
    assert api.patch(f"/asset/{draft.pk}/", {"price": 9}).status_code == 403
    assert api.delete(f"/asset/{draft.pk}/").status_code == 403

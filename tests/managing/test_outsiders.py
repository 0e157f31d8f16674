"""What the routes and pickers for managers give to someone with no grants, and to another tenant's manager."""

import pytest

from tests.admin.support import OURS
from tests.managing.test_roles import picked

PICKERS = [
    ("accesscontrol.grant", "tenant"),
    ("accesscontrol.grant", "value:app.paper:desk"),
    ("accesscontrol.grant", "value:app.paper:reviewer"),
    ("accesscontrol.role", "limited"),
    ("accesscontrol.role", "given"),
]


@pytest.mark.parametrize("who", ["nora", "yara"])
def test_nothing_of_the_bakery_is_named(m, billing, api, browse, who):
    rest, admin = api(getattr(m, who)), browse(getattr(m, who))
    routes = ["people/", "roles/", "roles/assignable/", "conditions/?model=app.paper", "events/", "events/export/"]
    routes += [f"roles/assignable/?model=app.desk&row={m.menu.pk}", f"people/{m.will.pk}/remove-access/?tenant=bakery"]
    pages = ["people/", "people/add/", f"people/add/?tenant=accesscontrol.realm:{m.bakery.pk}"]
    responses = [rest.get(f"/access/{each}") for each in routes] + [admin.get(OURS + it, follow=True) for it in pages]
    assert all(each.status_code < 500 for each in responses)
    seen = " ".join([*(each.getvalue().decode() for each in responses), *(str(picked(admin, *it)) for it in PICKERS)])
    assert [name for name in ("Bakery", "Billing", "Menu", "rita") if name in seen] == []
    assert ("yard-dock" in seen) == (who == "yara")

"""The `m` fixture: two realms side by side, each run by a manager who is no superuser."""

from types import SimpleNamespace

import pytest
from django.db import connection

from accesscontrol import assign, grant, granted, me, where
from accesscontrol.granting import default_roles
from accesscontrol.models import Role
from tests.app.models import Desk, Paper
from tests.factories import RealmFactory, UserFactory

READ = ["view", "list"]
RUN = [*READ, "add", "change", "delete", "share"]
#: Every name in the second realm has this in it.
OTHER = "yard"


@pytest.fixture
def m(db, policy):
    """In the bakery, Mia is the manager, Lea leads the desk `menu`, and Will and Rita have nothing.

    `recipe` (published, reviewed by Rita) and `prices` are on `menu`, and `lease` (published) on `shop`. Nora is in no
    realm. The yard has its manager Yara, its worker Yuri, the paper `hull`, and a "billing" role that Yuri holds.
    """
    policy(Desk, parent="realm", default_roles={"reader": READ, "lead": RUN, "manager": RUN})
    policy(
        Paper,
        parent="desk",
        rules={"view": granted() | where(reviewer=me)},
        protected_fields=["budget"],
        default_roles={"reader": READ, "lead": RUN, "manager": RUN},
    )
    default_roles.after_migrate(connection.alias)
    names = {
        "yara": "yard-yara",
        "yuri": "yard-yuri",
        **{name: name for name in ("mia", "lea", "will", "rita", "nora")},
    }
    users = {
        key: UserFactory(username=name, email=f"{name}@example.com", is_staff=key != "nora")
        for key, name in names.items()
    }
    m = SimpleNamespace(**users)
    m.bakery, m.yard = RealmFactory(slug="bakery", name="Bakery"), RealmFactory(slug="yard", name="Shipyard")
    m.bakery.members.add(m.mia, m.lea, m.will, m.rita)
    m.yard.members.add(m.yara, m.yuri)
    m.menu, m.shop = (Desk.objects.create(name=name, realm=m.bakery) for name in ("Menu", "Shop"))
    m.dock = Desk.objects.create(name="yard-dock", realm=m.yard)
    m.recipe = Paper.objects.create(name="Recipe", desk=m.menu, status="pub", reviewer=m.rita)
    m.prices = Paper.objects.create(name="Prices", desk=m.menu)
    m.lease = Paper.objects.create(name="Lease", desk=m.shop, status="pub")
    m.hull = Paper.objects.create(name="yard-hull", desk=m.dock, status="pub")
    for user, realm in [(m.mia, m.bakery), (m.yara, m.yard)]:
        assign(user, "manager", on=realm)
        assign(user, "permission-manager", on=realm)
    assign(m.lea, "lead", on=m.menu)
    m.their_billing = Role.objects.create(slug="billing", name="yard-billing", tenant=m.yard)
    grant(m.their_billing, READ, on=Paper, where={"name__startswith": "yard-"})
    assign(m.yuri, m.their_billing, on=m.yard)
    return m


@pytest.fixture
def billing(m):
    """The bakery's own role, which views papers. Will holds it on the bakery."""
    role = Role.objects.create(slug="billing", name="Billing", tenant=m.bakery)
    grant(role, READ, on=Paper)
    assign(m.will, role, on=m.bakery)
    return role

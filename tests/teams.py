"""The policies of `tests/app/tenant_models.py`, and the `t` fixture that has rows of them."""

from types import SimpleNamespace

import pytest
from django.db import connection

from accesscontrol import me, where
from accesscontrol.granting import default_roles
from tests.app.models import Binder, Company, Guild, Seat, Sheet, Squad
from tests.factories import UserFactory

WRITE = ["view", "add", "change", "delete"]
ROLES = {"reader": ["view"], "writer": WRITE, "boss": [*WRITE, "share"]}


@pytest.fixture
def team_policies(db, policy):
    policy(
        Company,
        tenant=True,
        members=where(seats__user=me, seats__active=True),
        role_rules={"boss": where(seats__user=me, seats__level="admin")},
        default_roles=ROLES,
    )
    policy(Seat, parent="company", default_roles=ROLES)
    policy(Squad, parent="company", members="users", subteams="children", default_roles=ROLES)
    policy(Guild, members="head", subteams="parts")
    policy(Binder, parent=["binder", "company"], role_rules={"writer": where(owner=me)}, default_roles=ROLES)
    policy(Sheet, parent="binder", default_roles=ROLES)
    default_roles.after_migrate(connection.alias)


@pytest.fixture
def t(team_policies):
    """Two companies. Ann and Ben have seats in acme, and Zoe in zeta. Nobody has any access yet.

    In acme, the squad `eng` has `web` below it, and the binder `top` has `inner`, which names no company itself.
    The sheet `plan` is in `top`, `memo` in `inner`, and `theirs` in zeta's binder `other`.
    """
    t = SimpleNamespace(**{name: UserFactory(username=name) for name in ("ann", "ben", "zoe")})
    t.acme, t.zeta = (Company.objects.create(name=name) for name in ("acme", "zeta"))
    for user, company in [(t.ann, t.acme), (t.ben, t.acme), (t.zoe, t.zeta)]:
        Seat.objects.create(user=user, company=company)
    t.eng = Squad.objects.create(name="squad-eng", company=t.acme)
    t.web = Squad.objects.create(name="squad-web", company=t.acme, parent=t.eng)
    t.ops = Squad.objects.create(name="squad-ops", company=t.zeta)
    t.top = Binder.objects.create(name="binder-top", company=t.acme)
    t.inner = Binder.objects.create(name="binder-inner", binder=t.top)
    t.other = Binder.objects.create(name="binder-other", company=t.zeta)
    for name, binder in [("plan", t.top), ("memo", t.inner), ("theirs", t.other)]:
        setattr(t, name, Sheet.objects.create(name=f"sheet-{name}", binder=binder))
    return t

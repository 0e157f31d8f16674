from decimal import Decimal

import pytest

from accesscontrol import grant
from tests import factories
from tests.app.models import Invoice, Line


@pytest.fixture
def e(w):
    """Alice views a1, a2, pA and the tag `open`, and the secret of a1 alone. Both of her documents have both tags."""
    w.open, w.closed = factories.TagFactory(name="open"), factories.TagFactory(name="closed")
    for doc in (w.a1, w.a2, w.b1):
        doc.tags.add(w.open, w.closed)
    grant(w.alice, "view", on=[w.a1, w.a2, w.pA, w.open])
    grant(w.alice, "view", on=w.a1, fields=["secret"])
    return w


@pytest.fixture
def books(w, policy):
    """An invoice in each organisation. Alice may do anything to A's but see its protected fields or its second line."""
    policy(Invoice, parent="org", protected_fields=["total", "discount", "approved"], actions={"approve": 32})
    policy(Line, parent="invoice")
    w.mine, w.theirs = (Invoice.objects.create(org=org, discount=Decimal("2.50"), approved=True) for org in (w.A, w.B))
    w.seen, w.unseen = (Line.objects.create(invoice=w.mine, amount=amount) for amount in (10, 200))
    grant(w.alice, ["view", "change", "delete"], on=[w.mine, w.seen])
    grant(w.alice, "add", on=Invoice, where={"org": w.A.pk})
    grant(w.alice, "add", on=Line)
    return w


@pytest.fixture
def middleware(settings):
    settings.MIDDLEWARE = [*dict.fromkeys([*settings.MIDDLEWARE, "accesscontrol.middleware.EnforcementMiddleware"])]

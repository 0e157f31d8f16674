import pytest

from accesscontrol import (
    assign,
    grant,
)
from tests.app.models import Binder, Company, Seat, Squad


@pytest.fixture
def writers(t):
    """Ann may write squads, seats and binders, and holds nothing on sheets. Ben is acme's boss. Eng reads `top`."""
    for model in (Company, Seat, Squad, Binder):
        grant(t.ann, ["view", "add", "change", "delete"], on=model)
    Seat.objects.filter(user=t.ben).update(level="admin")
    assign(t.eng, "reader", on=t.top)
    t.seat, t.idle = Seat.objects.get(user=t.ann), Squad.objects.create(name="squad-idle", company=t.acme)

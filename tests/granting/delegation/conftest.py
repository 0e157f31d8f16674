import pytest
from django.contrib.auth.models import User

from accesscontrol import ALWAYS, grant
from accesscontrol.models import Assignment, Grant, Restriction


@pytest.fixture
def anyone(w, policy):
    policy(User, rules={"*": ALWAYS})
    User.objects.update(password="unusable")


@pytest.fixture
def clerk(w):
    """Alice may write our records, and holds nothing to give."""
    for model in (Grant, Assignment, Restriction):
        grant(w.alice, ["add", "change", "delete"], on=model)
    return w

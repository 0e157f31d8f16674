from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Barrier

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db import connection, connections
from django.test.utils import CaptureQueriesContext

from accesscontrol import AccessDenied, grant, models
from accesscontrol.granting.default_roles import after_migrate
from tests import factories

TABLES = ["Grant", "Assignment", "Restriction", "Role", "Realm", "Membership", "ClaimMapping"]

DRAFT, PUBLISHED = {"status": "draft"}, {"status": "published"}
MANAGER, ESCALATE = "permission-manager", "accesscontrol.escalate"


def given():
    """The grants that do not come from default roles."""
    return models.Grant.objects.filter(from_code=False)


def kind(model):
    return ContentType.objects.get_for_model(model, for_concrete_model=False)


def role_with(actions=None, on=None, slug=None, **options):
    role = factories.RoleFactory(**({"slug": slug} if slug else {}))
    if actions:
        grant(role, actions, **({} if on is None else {"on": on}), **options)
    return role


def stored():
    return [list(getattr(models, name).objects.order_by("pk").values()) for name in TABLES]


@contextmanager
def refused(error=AccessDenied, match=None):
    """The block raises, and leaves our tables as they were."""
    before = stored()
    with pytest.raises(error, match=match) as caught:
        yield caught
    assert stored() == before


def statements(call):
    with CaptureQueriesContext(connection) as queries:
        call()
    return len(queries)


def migrate():
    after_migrate(using="default")


def at_once(*calls):
    barrier = Barrier(len(calls), timeout=30)

    def run(call):
        try:
            connections["default"].ensure_connection()
            barrier.wait()
            call()
        finally:
            connections.close_all()

    with ThreadPoolExecutor(len(calls)) as pool:
        list(pool.map(run, calls))

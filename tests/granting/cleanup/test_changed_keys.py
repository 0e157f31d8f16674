"""After a primary key changes its type, `check --database` tells and `access_sweep` repairs."""

from uuid import uuid4

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db.models import QuerySet

from accesscontrol import assign, grant, revoke
from accesscontrol.granting.cleanup.derived_columns import move_records
from accesscontrol.models import Assignment, AuditEvent, Grant
from tests.app.models import BigKeyed, CaseKeyed, SlugKeyed, UUIDKeyed
from tests.inspection.checks.support import reported
from tests.management.support import run
from tests.support import allowed

KEY = uuid4()


@pytest.mark.parametrize("limit", [200, 0])
@pytest.mark.parametrize(
    ("old", "was", "lost", "new", "now"),
    [
        (BigKeyed, 7, 8, CaseKeyed, "7"),
        (CaseKeyed, "7", "seven", BigKeyed, 7),
        (SlugKeyed, str(KEY), "slug", UUIDKeyed, KEY),
        (UUIDKeyed, KEY, uuid4(), SlugKeyed, KEY.hex),
        (UUIDKeyed, KEY, uuid4(), SlugKeyed, str(KEY)),
    ],
    ids=["to text", "to integer", "to uuid", "from hex", "from hyphens"],
)
def test_records_follow_their_row(w, policy, configure, limit, old, was, lost, new, now):
    configure(INLINE_LIMIT=limit)
    policy(old)
    policy(new)
    rows = [old.objects.create(pk=key) for key in (was, lost)]
    grant(w.alice, "view", on=rows)
    assign(w.bob, "viewer", on=rows[0])
    assert not reported("W002", "", databases=["default"])
    # The same records, for a model with another type of key.
    row, kind = new.objects.create(pk=now), ContentType.objects.get_for_model(new)
    move_records(ContentType.objects.get_for_model(old).pk, kind.pk, "default")
    before = allowed(w.alice, "view", new)
    assert reported("W002", "has a key of another type", databases=["default"])

    planned = run("access_sweep", "--dry-run")
    assert "Would repair 1 grants" in planned
    assert "Would delete 1 grants" in planned
    assert allowed(w.alice, "view", new) == before
    assert "Repaired 1 assignments" in run("access_sweep")
    assert not reported("W002", "", databases=["default"])
    assert allowed(w.alice, "view", new) == {row}
    assert Assignment.objects.get().key == now
    assert now in {event.key for event in QuerySet(AuditEvent).filter(content_type=kind)}
    assert revoke(w.alice, "view", on=row) == 1
    assert not Grant.objects.filter(user=w.alice).exists()

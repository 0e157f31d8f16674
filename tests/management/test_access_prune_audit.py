"""`access_prune_audit` deletes old events from the audit trail."""

from datetime import timedelta
from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from accesscontrol import grant
from accesscontrol.models import AuditEvent


def test_pruning_deletes_only_old_events(w):
    grant(w.alice, "view", on=[w.a1, w.a2, w.b1])
    AuditEvent.objects.exclude(key_int=w.a1.pk).update(time=timezone.now() - timedelta(days=31))
    for extra, said, left in [("--dry-run", "Would delete 2", 3), ("--batch-size=1", "Deleted 2", 1)]:
        call_command("access_prune_audit", "--days=30", extra, stdout=(out := StringIO()))
        assert said in out.getvalue()
        assert AuditEvent.objects.count() == left


@pytest.mark.parametrize("arguments", [[], ["--days=0"], ["--days=9999999999"], ["--days=1", "--batch-size=0"]])
def test_pruning_refuses_bad_numbers(arguments):
    with pytest.raises(CommandError, match=r"--days|--batch-size"):
        call_command("access_prune_audit", *arguments)

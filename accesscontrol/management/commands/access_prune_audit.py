"""`manage.py access_prune_audit`: deletes old events from the audit trail, and the scopes that only they used."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import connections, transaction
from django.utils import timezone

from accesscontrol import internals
from accesscontrol.models import AuditEvent
from accesscontrol.models.records import primary_database
from accesscontrol.models.trail import AuditScope

MAX_BATCH = 30_000


class Command(BaseCommand):
    help = "Delete old audit events."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--days", type=int, required=True, help="Delete the events older than this many days.")
        parser.add_argument("--batch-size", type=int, default=5000, help="How many to delete in one transaction.")
        parser.add_argument("--database", choices=tuple(connections), help="By default, the one that holds grants.")
        parser.add_argument("--dry-run", action="store_true", help="Count, and delete nothing.")

    def handle(self, *args: Any, days: int, batch_size: int, dry_run: bool, **options: Any) -> None:
        if not 1 <= days <= 36_500:
            raise CommandError(f"--days takes a number from 1 to 36500, not {days}.")
        if not 1 <= batch_size <= MAX_BATCH:
            raise CommandError(f"--batch-size takes a number from 1 to {MAX_BATCH}, not {batch_size}.")
        using = options["database"] or primary_database()
        if AuditEvent._meta.db_table not in connections[using].introspection.table_names():
            raise CommandError(f"The database {using!r} has no audit trail. Run migrate, or choose another --database.")
        events = AuditEvent.objects.using(using)
        old = events.filter(time__lt=timezone.now() - timedelta(days=days))
        count = old.count() if dry_run else 0
        while not dry_run and (batch := dict(old.order_by("time").values_list("pk", "place")[:batch_size])):
            with transaction.atomic(using=using):
                count += internals.delete_without_signals(events.filter(pk__in=batch))
                places = set(batch.values()) - {None}
                places -= set(events.filter(place__in=places).values_list("place", flat=True).distinct())
                internals.delete_without_signals(AuditScope.objects.using(using).filter(place__in=places))
        self.stdout.write(f"{'Would delete' if dry_run else 'Deleted'} {count} audit events older than {days} days.")

"""`manage.py access_sweep`: deletes or repairs the records that raw SQL has left stale, and optionally expired ones."""

from __future__ import annotations

from collections import Counter
from typing import Any

from django.core.management import BaseCommand, CommandParser
from django.db.models import QuerySet
from django.utils import timezone

from accesscontrol.granting import storage
from accesscontrol.granting.cleanup import changed_keys, deleted_rows, deleted_tenants, derived_columns, lost_teams
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import primary_database
from accesscontrol.trail import places


class Command(BaseCommand):
    help = "Delete the grants and assignments of rows and teams that were deleted without the ORM; repair edited ones."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--dry-run", action="store_true", help="Count, and delete nothing.")
        parser.add_argument("--expired", action="store_true", help="Also delete those that have expired.")

    def handle(self, *args: Any, dry_run: bool, expired: bool, **options: Any) -> None:
        totals: Counter[str] = Counter()

        def sweep(records: QuerySet[Any], why: str) -> None:
            count = records.count() if dry_run else storage.delete(records)
            totals[f"{records.model._meta.verbose_name_plural} {why}"] += count

        repaired = 0
        for kind, keys in derived_columns.misderived(primary_database()):
            if keys:
                repaired += len(keys)
                verb = "Would repair" if dry_run else "Repaired"
                self.stdout.write(f"{verb} {len(keys)} {kind._meta.verbose_name_plural} edited in SQL.")
                if not dry_run:
                    derived_columns.derive_and_merge(kind, keys, primary_database())
        repaired += self._repair_keys(dry_run)
        for model in (Grant, Assignment):
            for policy, records in changed_keys.misplaced(model, primary_database()):
                for lost in changed_keys.unrepairable(policy, records):
                    sweep(lost, f"on deleted {policy.label} rows")
            for team in lost_teams.find(model, primary_database()):
                if team.new_key is None:
                    sweep(team.records, f"of {team.whose}")
        for policy, records in deleted_rows.orphans():
            sweep(records, f"on deleted {policy.label} rows")
        for rows in deleted_tenants.orphans():
            count = rows.count() if dry_run else deleted_tenants.delete(rows)
            totals[f"{rows.model._meta.verbose_name_plural} of deleted tenants"] += count
        if not dry_run:
            places.place_old_events(primary_database())
            deleted_rows.mark_events_of_deleted_rows()
        for model in (Grant, Assignment) if expired else ():
            sweep(model.objects.using(primary_database()).filter(expires__lte=timezone.now()), "that have expired")
        for what, count in (+totals).items():
            self.stdout.write(f"{'Would delete' if dry_run else 'Deleted'} {count} {what}.")
        if not +totals and not repaired:
            self.stdout.write("Nothing to sweep.")

    def _repair_keys(self, dry_run: bool) -> int:
        """Repair the records from before a primary key changed its type, and return how many there were."""
        total, verb = 0, "Would repair" if dry_run else "Repaired"
        for model in (Grant, Assignment):
            for policy, records in changed_keys.misplaced(model, primary_database()):
                found = changed_keys.count_repairable(policy, records)
                what = f"{model._meta.verbose_name_plural} with an old type of key for {policy.label}"
                if found:
                    self.stdout.write(f"{verb} {found} {what}.")
                total += found
            moved: Counter[str] = Counter()
            for team in lost_teams.find(model, primary_database()):
                if team.new_key is not None:
                    moved[team.whose] += team.records.count()
                    if not dry_run:
                        lost_teams.repair(team)
            for whose, found in moved.items():
                self.stdout.write(f"{verb} {found} {model._meta.verbose_name_plural} of {whose}.")
            total += moved.total()
        if not dry_run:
            changed_keys.repair(primary_database())
        return total

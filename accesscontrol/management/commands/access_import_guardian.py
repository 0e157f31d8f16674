"""`manage.py access_import_guardian`: the options, progress bar and report around `contrib/guardian.py`."""

from __future__ import annotations

from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from accesscontrol.batching import BATCH
from accesscontrol.contrib import guardian
from accesscontrol.exceptions import ConfigurationError

BAR_WIDTH = 30


class Command(BaseCommand):
    help = "Copy django-guardian's user and group object permissions into grants. Safe to repeat."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--dry-run", action="store_true", help="Report, and write nothing.")
        parser.add_argument("--batch-size", type=int, default=2000, help="Rows for each transaction, at most 10,000.")
        parser.add_argument(
            "--map",
            action="append",
            default=[],
            metavar="APP.CODENAME=ACTION",
            help="The action for a permission that is not named action_model.",
        )

    def handle(self, *args: Any, dry_run: bool, batch_size: int, verbosity: int, **options: Any) -> None:
        if not 1 <= batch_size <= BATCH:
            raise CommandError("--batch-size takes a number from 1 to 10,000.")
        if malformed := [pair for pair in options["map"] if pair.count("=") != 1]:
            raise CommandError(f"--map takes APP.CODENAME=ACTION, not {malformed[0]!r}.")
        renamed: dict[str, str] = {}
        for name, action in (pair.split("=") for pair in options["map"]):
            if renamed.setdefault(name, action) != action:
                raise CommandError(f"--map gives {name!r} two actions.")
        try:
            tables, job = guardian.tables(), guardian.Import(renamed, dry_run=True)
            self._run(job, tables, batch_size, show_progress=dry_run and verbosity > 0)
            self._forecast(job)
        except ConfigurationError as error:
            raise CommandError(str(error)) from error
        if not dry_run:
            job = guardian.Import(renamed, dry_run=False)
            self._run(job, tables, batch_size, show_progress=verbosity > 0)
        self._report(job)

    def _run(self, job: guardian.Import, tables: list[guardian.Table], batch_size: int, show_progress: bool) -> None:
        total, done = sum(table.rows.count() for table in tables), 0
        for table in tables:
            for batch in table.batches(batch_size):
                job.import_batch(table, batch)
                done += len(batch)
                if show_progress:
                    self._progress(done, max(done, total))

    def _forecast(self, job: guardian.Import) -> None:
        lines = [*job.forecast.lines(), *(f"Note: {warning}" for warning in sorted(job.warnings))]
        if lines:
            self.stdout.write(self.style.WARNING("What changes once the policies answer in guardian's place:"))
        for line in lines:
            self.stdout.write(f"  {line}")
        self.stdout.flush()

    def _progress(self, done: int, total: int) -> None:
        bar = f"[{'#' * (BAR_WIDTH * done // total):{BAR_WIDTH}}] {done:,} of {total:,}"
        self.stderr.write(bar, style_func=str, ending="\r" if self.stderr.isatty() and done < total else "\n")

    def _report(self, job: guardian.Import) -> None:
        self.stdout.write(
            f"{'Would import' if job.dry_run else 'Imported'} {job.imported.total():,} object permissions."
        )
        for name, count in sorted(job.imported.items()):
            self.stdout.write(f"  {count:>9,}  {name}")
        if job.skipped:
            self.stdout.write(self.style.WARNING(f"Could not map {job.skipped.total():,}:"))
        for (name, why), count in sorted(job.skipped.items()):
            self.stdout.write(f"  {count:>9,}  {name}: {why}")

"""`manage.py access_audit`: says of each view and admin page whether it is enforced, guarded or open."""

from __future__ import annotations

import json
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from accesscontrol.inspection.access_audit.project import inspect_project
from accesscontrol.inspection.access_audit.table import lines_of
from accesscontrol.inspection.checks.middleware import enforcement_mode


class Command(BaseCommand):
    help = "List the URLs and admin pages over models with a policy, and fail if any is neither enforced nor guarded."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--format", choices=["table", "json"], default="table")
        parser.add_argument(
            "--ignore",
            action="append",
            default=[],
            metavar="PATTERN",
            help="The dotted name or URL of something that is meant to be unguarded. It may contain *.",
        )
        parser.add_argument("--skip-stored", action="store_true", help="Do not read the stored conditions.")
        parser.add_argument("--strict", action="store_true", help="Also fail on a view that cannot be judged.")

    def handle(self, *args: Any, ignore: list[str], skip_stored: bool, strict: bool, **options: Any) -> None:
        findings, mode = inspect_project(ignore, stored=not skip_stored, strict=strict), enforcement_mode()
        failures = sum(finding.fails for finding in findings)
        if options["format"] == "json":
            report = {"failures": failures, "enforcement": mode, "findings": [each.as_json() for each in findings]}
            self.stdout.write(json.dumps(report, indent=2))
        else:
            for line, fails in lines_of(findings, every_url=options["verbosity"] > 1):
                self.stdout.write(self.style.ERROR(line) if fails else line)
            if mode == "report":
                self.stdout.write("Report mode hides and refuses nothing, so it does not count as enforcement.")
        if failures:
            raise CommandError(f"Unguarded or broken: {failures}.")

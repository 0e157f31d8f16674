"""`manage.py access_audit`: reports the views and admin pages that serve a protected model without a guard."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from accesscontrol.inspection.access_audit.findings import Finding
from accesscontrol.inspection.access_audit.project import inspect_project


class Command(BaseCommand):
    help = "List the URLs and admin pages over models with a policy, and fail if any is not guarded."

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

    def handle(self, *args: Any, ignore: list[str], skip_stored: bool, **options: Any) -> None:
        findings = inspect_project(ignore, stored=not skip_stored)
        failures = sum(finding.fails for finding in findings)
        if options["format"] == "json":
            self.stdout.write(json.dumps({"failures": failures, "findings": list(map(asdict, findings))}, indent=2))
        else:
            self._table(sorted(findings, key=lambda finding: not finding.fails))
        if failures:
            raise CommandError(f"Unguarded or broken: {failures}.")

    def _table(self, findings: list[Finding]) -> None:
        heading = Finding("STATUS", "KIND", "NAME", "URL", "MODEL")
        rows = [(each.status, each.kind, each.model, each.url, each.name) for each in (heading, *findings)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for finding, row in zip((heading, *findings), rows, strict=True):
            line = "  ".join(map(str.ljust, row, widths)).rstrip()
            self.stdout.write(self.style.ERROR(line) if finding.fails else line)
            if finding.detail:
                self.stdout.write(f"{'':{widths[0]}}  {finding.detail}")

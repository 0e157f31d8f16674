"""Lays the findings out for people: a line for each view and not for each URL, and each reason once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from accesscontrol.inspection.access_audit import findings as statuses
from accesscontrol.inspection.access_audit.findings import Finding

#: In the order of the table.
_MEANINGS = {
    statuses.BROKEN: "it does not work as it is declared",
    statuses.UNGUARDED: "open, or not known to be closed",
    statuses.NOTE: "to be checked by hand",
    statuses.IGNORED: "left out by --ignore",
    statuses.PUBLIC: "open on purpose",
    statuses.GUARDED: "only what it declares is checked, and its other queries are not",
    statuses.ENFORCED: "every ORM query and write is checked, but raw SQL is not",
}
_HEADING = ("STATUS", "KIND", "MODEL", "URL", "NAME")


def lines_of(findings: list[Finding], every_url: bool = False) -> Iterator[tuple[str, bool]]:
    """Each line, and whether it is about a failure. The failures come first, and a count of each status last."""
    order = list(_MEANINGS)
    views: dict[tuple[str, ...], list[Finding]] = {}
    for each in sorted(findings, key=lambda each: order.index(each.status)):
        views.setdefault((each.status, each.kind, each.model, each.name, each.url * every_url), []).append(each)
    by_reason: dict[tuple[str, bool, tuple[str, ...]], list[tuple[str, ...]]] = {}
    for first, *others in views.values():
        details = tuple(dict.fromkeys(each.detail for each in (first, *others) if each.detail))
        more = len({each.url for each in others} - {first.url})
        row = (first.status, first.kind, first.model, f"{first.url} (+{more})" if more else first.url, first.name)
        by_reason.setdefault((first.status, first.fails, details), []).append(row)

    columns = zip(_HEADING, *(row for rows in by_reason.values() for row in rows), strict=True)
    widths = [max(map(len, column)) for column in columns]
    yield "  ".join(map(str.ljust, _HEADING, widths)).rstrip(), False
    for (_, fails, details), rows in by_reason.items():
        yield from (("  ".join(map(str.ljust, row, widths)).rstrip(), fails) for row in rows)
        shared = f"the {len(rows)} above: " if len(rows) > 1 else ""
        yield from ((f"{'':{widths[0]}}  {shared}{detail}", False) for detail in details)
    counts = Counter(each.status for each in findings)
    yield from ((f"{status} ({counts[status]}): {_MEANINGS[status]}", False) for status in order if counts[status])

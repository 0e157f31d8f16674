"""Exports audit events as CSV in which a spreadsheet takes no user's text for a formula."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from datetime import tzinfo

from django.db.models import QuerySet
from django.http import StreamingHttpResponse
from django.utils import timezone, translation
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.managing.trail.text import EventText, describe_events
from accesscontrol.models import AuditEvent

BATCH_SIZE = 500

# Where a spreadsheet could see a formula start: in a cell, or after what it may take for the end of one. A spreadsheet
# that splits at semicolons does not honour the quotes of a cell that follows a comma.
_FORMULA = re.compile(
    r"""(?:^|(?<=[;\t\r\n])) (?=(?:[^\S\t\r\n]|")* [=+\-@\uff1d\uff0b\uff0d\uff20]) | ^(?=[^\S\t\r\n]*[\t\r])""",
    re.VERBOSE,
)


def as_plain_text(cell: str) -> str:
    """Put an apostrophe before each part of the cell that a spreadsheet could run."""
    return _FORMULA.sub("'", cell.replace("\0", ""))


def csv_response(viewer: Access, events: QuerySet[AuditEvent]) -> StreamingHttpResponse:
    """A download of these events, newest first, which the caller has limited to those that the viewer may list."""
    parts = _parts(viewer, events, translation.get_language(), timezone.get_current_timezone())
    headers = {"Content-Disposition": 'attachment; filename="audit-trail.csv"', "Cache-Control": "private, no-store"}
    return StreamingHttpResponse(parts, content_type="text/csv; charset=utf-8", headers=headers)


def _parts(viewer: Access, events: QuerySet[AuditEvent], language: str | None, zone: tzinfo) -> Iterator[bytes]:
    """It runs after the view has returned, when the request's language and time zone may no longer be active."""
    with translation.override(language):
        heading = [_("Time"), _("Changed by"), _("Event"), _("Recipient"), _("On"), _("Before"), _("After")]
    # Without the byte order mark, Excel reads the file in the computer's own encoding.
    yield codecs.BOM_UTF8 + _lines([heading])
    rest = newest_first = events.order_by("-pk")
    while batch := bypass.unreported(list)(rest[:BATCH_SIZE]):
        with translation.override(language), timezone.override(zone):
            lines = _lines(map(_cells, batch, describe_events(viewer, batch)))
        yield lines
        if len(batch) < BATCH_SIZE:
            return
        rest = newest_first.filter(pk__lt=batch[-1].pk)


def _cells(event: AuditEvent, text: EventText) -> list[str]:
    moment = timezone.localtime(event.time) if event.time.tzinfo else event.time
    # The recipient has a column, unless it is what has changed.
    details = [each for each in text.changes if each.name != "holder" or len({each.before, each.after} - {""}) > 1]
    before = " · ".join(f"{each.label}: {each.before}" for each in details if each.before)
    after = " · ".join(f"{each.label}: {each.after}" for each in details if each.after)
    return [moment.isoformat(" ", "seconds"), text.author, text.title, text.recipient, text.target, before, after]


def _lines(rows: Iterable[list[str]]) -> bytes:
    csv.writer(buffer := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(map(as_plain_text, row) for row in rows)
    return buffer.getvalue().encode(errors="replace")

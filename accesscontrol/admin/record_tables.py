"""The tables of grants and assignments on a row's "Access" page and on a person's page, and their "Revoke" buttons."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from django.contrib import messages
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext as _

from accesscontrol.admin import responses
from accesscontrol.enforcement.reads.visibility import filter_allowed
from accesscontrol.engine.access import access
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting import user_input
from accesscontrol.managing import offers
from accesscontrol.managing.record_text import describe_records
from accesscontrol.models import Grant


def table(request: HttpRequest, name: str, records: QuerySet[Any], warning: Callable[[Any], Any]) -> dict[str, Any]:
    """A page of records. Each line is (description, whether it may be revoked, what to warn of before that)."""
    found, viewer = responses.paged(request, name, records), access(request)
    shown = list(found["page"])
    deletable = [each for each in filter_allowed(viewer, shown, "delete") if not getattr(each, "from_code", False)]
    revocable = {each.pk for each in offers.removable(viewer, deletable)}
    lines = zip(shown, describe_records(viewer, shown), strict=True)
    return found | {"lines": [(line, each.pk in revocable, warning(each)) for each, line in lines]}


def revoke(request: HttpRequest, tables: Mapping[str, QuerySet[Any]]) -> None:
    """Delete the record whose button was pressed, if one of the tables has it, and say what came of that."""
    name, _colon, text = request.POST.get("_revoke", "").partition(":")
    key = user_input.key_or_none(Grant, text) if name in tables else None
    if key is None or (record := tables[name].filter(pk=key).first()) is None:
        messages.warning(request, _("There is nothing to revoke. It may be gone already."))
        return
    [line] = describe_records(access(request), [record])
    try:
        access(request).delete(record)
    except AccessDenied as refusal:
        messages.error(request, str(refusal))
    else:
        messages.success(
            request, _("Revoked “%(gives)s” from %(holder)s.") % {"gives": line.gives, "holder": line.holder}
        )

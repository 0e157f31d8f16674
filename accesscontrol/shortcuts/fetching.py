"""Fetches the one row that a function view is about, and checks an action on it."""

from __future__ import annotations

from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Manager, Model, Q, QuerySet
from django.http import Http404
from django.utils.translation import gettext as _

from accesscontrol.enforcement.inputs.generic_keys import MALFORMED
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.engine.access import access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.registry import registry

M = TypeVar("M", bound=Model)


def get_allowed_or_404(request: Any, action: str, rows: QuerySet[M] | Manager[M] | type[M], **lookups: Any) -> M:
    """Return the one visible row that matches the lookups, if the request's user may perform the action on it.

    Raises `Http404` if it is hidden or missing, and `AccessDenied` if it is visible and the action is denied. A lookup
    matches no hidden value and no hidden related row.
    """
    caller = access(request)
    candidates = caller.prefilter("view", rows)
    # A misspelt action is a mistake whether or not there is such a row.
    registry.get(candidates.model).bit(action)
    try:
        matching = candidates.filter(QueryGuard(caller).rewrite(candidates, Q(**lookups)))
        row = caller.filter("view", matching).get()
    except ConfigurationError:
        raise
    except (ObjectDoesNotExist, *MALFORMED) as error:
        raise Http404(_("Nothing was found.")) from error
    caller.check(action, row)
    return row


async def aget_allowed_or_404(request: Any, action: str, rows: QuerySet[M] | Manager[M] | type[M], **lookups: Any) -> M:
    """The async version of `get_allowed_or_404()`."""
    return await sync_to_async(lambda: get_allowed_or_404(request, action, rows, **lookups))()

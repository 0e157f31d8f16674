"""Turns this package's exceptions into DRF's, each with a machine-readable `code` in the response body."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from django.core.exceptions import PermissionDenied
from django.db.models import Model, ProtectedError, RestrictedError
from django.http import Http404
from django.utils.translation import gettext as _
from rest_framework import exceptions

from accesscontrol.enforcement.reads.single_row import model_not_found
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.exceptions import (
    AUTHENTICATION_REQUIRED,
    PERMISSION_DENIED,
    AccessDenied,
    InvalidInput,
    TooManyCandidates,
)
from accesscontrol.models.realms import ActorClash


class Hidden(exceptions.NotFound, Http404):
    """The 404 for a row that is hidden or missing.

    It has both bases, since views catch `Http404`, and the browsable API catches only DRF's own exceptions.
    """


def not_found(model: type[Model]) -> Hidden:
    """The 404 for a hidden row, worded as Django words it for a missing one."""
    # Untranslated, as in get_object_or_404.
    return Hidden(f"No {model._meta.object_name} matches the given query.")


def coded(kind: type[exceptions.APIException], code: str, message: Any = None, **more: Any) -> exceptions.APIException:
    """An exception of this class whose body has `detail`, `code` and any `more` keys."""
    return kind({"detail": message or kind.default_detail, "code": code, **more}, code)


def answer_as_one_error(view: Any) -> None:
    """Keep the view's exception handler from making a separate error of each key in a `coded` exception."""
    if first_time(view, "errors"):
        wrap(view, "get_exception_handler", lambda original: partial(_handle, original()))


def _handle(handler: Callable[..., Any], error: Any, context: Any) -> Any:
    """Most handlers pass the body on, and get it whole. One that splits it is asked again, with the message alone."""
    response = handler(error, context)
    code = code_of(error)
    if code is None or not isinstance(body := error.detail, dict) or "detail" not in body:
        return response
    if not _is_split(getattr(response, "data", None), str(body["detail"]), str(code)):
        return response
    error.detail = exceptions.ErrorDetail(body["detail"], str(code))
    return handler(error, context)


def _is_split(data: object, message: str, code: str) -> bool:
    """Whether some list in the data has the message in one item, and the code in another."""
    if isinstance(data, list):
        texts = [set(_texts(item)) for item in data]
        if any(message in each for each in texts) and any(code in each and message not in each for each in texts):
            return True
    return any(_is_split(item, message, code) for item in _items(data))


def _items(data: object) -> list[object]:
    return list(data.values()) if isinstance(data, dict) else data if isinstance(data, list) else []


def _texts(data: object) -> Iterator[str]:
    if isinstance(data, str):
        yield str.__str__(data)
    for item in _items(data):
        yield from _texts(item)


def authentication_required() -> exceptions.APIException:
    return coded(exceptions.NotAuthenticated, AUTHENTICATION_REQUIRED)


def refusal(denied: AccessDenied) -> exceptions.APIException:
    """The DRF exception for an `AccessDenied`, with whatever facts that has about what was missing."""
    if denied.code == AUTHENTICATION_REQUIRED:
        return authentication_required()
    facts = {
        "missing": denied.missing,
        "fields": denied.fields,
        "opened_by": [{"model": model, "action": action} for model, action in denied.opened_by],
        "blocked_by": denied.blocked_by,
    }
    more = {name: value for name, value in facts.items() if value}
    return coded(exceptions.PermissionDenied, denied.code, str(denied), **more)


def code_of(error: Exception) -> str | None:
    """The code of a refusal, for the log. None for any other error."""
    if isinstance(error, Hidden):
        return "NOT_FOUND"
    detail = None if isinstance(error, exceptions.ValidationError) else getattr(error, "detail", None)
    return detail.get("code") if isinstance(detail, dict) else None


def translate(error: Exception) -> Exception:
    """The DRF exception that a guarded view answers with for this error. Any error not listed is returned as it is."""
    if isinstance(error, AccessDenied):
        return refusal(error)
    if (model := model_not_found(error)) is not None:
        return not_found(model)
    if isinstance(error, PermissionDenied):
        return coded(exceptions.PermissionDenied, PERMISSION_DENIED, str(error))
    if isinstance(error, InvalidInput):
        return exceptions.ValidationError({error.argument or "detail": [str(error)]})
    if isinstance(error, ActorClash):
        return exceptions.ValidationError(error.message_dict)
    if isinstance(error, TooManyCandidates):
        return coded(
            exceptions.ParseError, "TOO_MANY_CANDIDATES", _("Too many rows match. Narrow the list with a filter.")
        )
    if isinstance(error, ProtectedError | RestrictedError):
        # Django's own message lists the rows, which may be hidden.
        conflict = coded(exceptions.APIException, "PROTECTED", _("Other rows depend on this one."))
        conflict.status_code = 409
        return conflict
    for kind, code in [
        (exceptions.NotAuthenticated, AUTHENTICATION_REQUIRED),
        (exceptions.PermissionDenied, PERMISSION_DENIED),
    ]:
        if isinstance(error, kind) and isinstance(error.detail, str):
            return coded(kind, code, error.detail)
    return error

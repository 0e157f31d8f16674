"""DRF authentication by a bearer token (a JWT) that a realm's identity provider has issued."""

from __future__ import annotations

import logging
from importlib import import_module
from typing import Any

from django.utils.translation import gettext_lazy as _
from django.views.decorators.debug import sensitive_variables
from rest_framework import exceptions
from rest_framework.authentication import BaseAuthentication, get_authorization_header
from rest_framework.request import Request

from accesscontrol.conf import settings
from accesscontrol.exceptions import INVALID_TOKEN, ConfigurationError
from accesscontrol.rest import errors
from accesscontrol.tokens.errors import BadToken, KeysUnavailable, UnknownSubject, UserNotCreated

logger = logging.getLogger("accesscontrol")

CHALLENGE = 'Bearer realm="api"'


class _Unauthorized(exceptions.APIException):
    """Not AuthenticationFailed, which DRF turns into a 403 when the first authenticator has no challenge."""

    status_code = 401
    default_detail = _("The token is not valid.")
    auth_header = f'{CHALLENGE}, error="invalid_token"'


class _Unavailable(exceptions.APIException):
    status_code = 503
    default_detail = _("The identity provider's keys cannot be fetched. Try again shortly.")

    @property
    def wait(self) -> int:
        return max(1, int(settings.JWKS_RETRY_AFTER))


class RealmTokenAuthentication(BaseAuthentication):
    """Signs in the user of a bearer token, confined to the token's realm. `request.auth` is the token's claims."""

    def __init__(self) -> None:
        # Imported late, since its dependencies are optional.
        try:
            self._verification = import_module("accesscontrol.tokens.verification")
        except ImportError as error:
            raise ConfigurationError(
                "RealmTokenAuthentication needs PyJWT and cryptography: install django-accesscontrol[tokens]."
            ) from error

    @sensitive_variables()
    def authenticate(self, request: Request) -> tuple[Any, Any] | None:
        scheme, _space, token = get_authorization_header(request).strip().partition(b" ")
        if scheme.lower() != b"bearer":
            return None
        try:
            found: tuple[Any, Any] = self._verification.authenticate(token.strip())
        except (BadToken, UnknownSubject, UserNotCreated, KeysUnavailable) as error:
            logger.debug("Authentication refused a token: %s.", error)
            if request.method == "OPTIONS":
                return None
            if (view := (getattr(request, "parser_context", None) or {}).get("view")) is not None:
                errors.answer_as_one_error(view)
            # Without its cause, whose traceback would carry the token into error reports.
            raise _refusal(error) from None
        return found

    def authenticate_header(self, request: Request) -> str:
        return CHALLENGE


def _refusal(error: Exception) -> exceptions.APIException:
    if isinstance(error, UnknownSubject):
        return errors.coded(
            exceptions.PermissionDenied, "AUTHENTICATED_ENTITY_NOT_FOUND", _("The token names no known user.")
        )
    if isinstance(error, UserNotCreated):
        return errors.coded(
            exceptions.PermissionDenied, "USER_NOT_CREATED", _("The token is valid, but its user could not be created.")
        )
    if isinstance(error, KeysUnavailable):
        return errors.coded(_Unavailable, "PROVIDER_UNAVAILABLE")
    return errors.coded(_Unauthorized, INVALID_TOKEN)

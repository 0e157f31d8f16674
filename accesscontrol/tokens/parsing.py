"""Reads a token, and refuses one whose form or declared kind is wrong, whoever signed it.

PyJWT's versions differ in what they let through, so none of this is left to it.
"""

from __future__ import annotations

import json
import re
from base64 import urlsafe_b64decode, urlsafe_b64encode
from math import isfinite
from typing import Any

from accesscontrol.models.validators.public_keys import ALGORITHMS
from accesscontrol.tokens.errors import BadToken

MAX_BYTES = 16 * 1024

#: Types that leave the kind open or name an access token. Okta puts a prefix before `at+jwt`.
_ACCESS_TYPE = re.compile(r"jwt|jws|jose|bearer|access([-_]?token)?|([a-z-]+-)?at\+jwt")
#: Claims that hold nothing but the token's type: Keycloak's and Cognito's.
_TYPE_CLAIMS = ("typ", "token_use")
#: Claims that hold the type at some issuers and other data at others, so only `_OTHER_TYPE` counts against a token.
_POSSIBLE_TYPE_CLAIMS = ("token_type", "tokenType", "token_usage", "tokenName", "type")
_OTHER_TYPE = re.compile(r"(urn:ietf:params:oauth:token-type:)?(id|identity|refresh|logout)([-_]?token)?")


def parse(token: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the claims of a bearer access token, not yet verified. Raises `BadToken` for anything else."""
    if len(token) > MAX_BYTES:
        raise BadToken("it is over 16 KB")
    try:
        first, second, _signature = map(_from_base64url, token.split(b"."))
        header, claims = json.loads(first.decode()), json.loads(second.decode())
    except (ValueError, RecursionError) as error:
        raise BadToken("it is not a JWT") from error
    if not isinstance(header, dict) or not isinstance(claims, dict):
        raise BadToken("it is not a JWT")
    _check_header(header)
    _check_kind(header, claims)
    if not all(_is_time(claims[name]) for name in ("exp", "nbf", "iat") if name in claims):
        raise BadToken("one of its times is not a number")
    return header, claims


def is_name(value: object) -> bool:
    """Whether the value is text that could be stored as an issuer, audience, subject or client ID."""
    return isinstance(value, str) and 0 < len(value) <= 255 and value.isprintable()


def _from_base64url(part: bytes) -> bytes:
    data = urlsafe_b64decode(part + b"==")
    # Python's decoder skips what it does not know, which would give one token many spellings.
    if urlsafe_b64encode(data).rstrip(b"=") != part:
        raise ValueError("not base64url")
    return data


def _check_header(header: dict[str, Any]) -> None:
    if header.get("alg") not in ALGORITHMS:
        raise BadToken("it is not signed with an asymmetric algorithm")
    if "crit" in header or header.get("b64", True) is not True:
        raise BadToken("its header demands an extension")
    if not isinstance(header.get("kid", ""), str):
        raise BadToken("its key id is not text")


def _check_kind(header: dict[str, Any], claims: dict[str, Any]) -> None:
    """Raise `BadToken` if the token says that it is not a bearer access token, as an ID or refresh token does."""
    declared = [header.get("typ"), *map(claims.get, _TYPE_CLAIMS)]
    declares_other_type = any(value is not None and not _is_type(value, _ACCESS_TYPE) for value in declared)
    hints_at_other_type = any(_is_type(claims.get(name), _OTHER_TYPE) for name in _POSSIBLE_TYPE_CLAIMS)
    # Logout tokens and other security events need no `typ`, but must have this object.
    is_security_event = isinstance(claims.get("events"), dict)
    if declares_other_type or hints_at_other_type or is_security_event:
        raise BadToken("it says that it is not an access token")
    if claims.get("cnf") is not None:
        raise BadToken("it is bound to a key of its sender, which a bearer does not prove to have")


def _is_type(value: object, pattern: re.Pattern[str]) -> bool:
    """Compares as for a media type: without case, parameters or `application/`."""
    if not isinstance(value, str):
        return False
    return bool(pattern.fullmatch(value.partition(";")[0].strip().lower().removeprefix("application/")))


def _is_time(value: object) -> bool:
    return type(value) is int or (type(value) is float and isfinite(value))

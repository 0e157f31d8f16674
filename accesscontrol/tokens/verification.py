"""Verifies a token against the realm that it says it is from."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, datetime
from time import monotonic
from typing import Any

import jwt
from django.conf import settings as django_settings
from django.db.models import OuterRef, Subquery
from django.utils import timezone

from accesscontrol.conf import settings
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.models import Actor, Realm
from accesscontrol.models.records import primary_database
from accesscontrol.tokens import claims as claim_rules
from accesscontrol.tokens import keys, members
from accesscontrol.tokens.errors import BadToken, KeysUnavailable
from accesscontrol.tokens.parsing import is_name, parse

MAX_AUDIENCES = 50
#: Where providers put the client's id. `appid` is in Entra ID's version 1 tokens, and `cid` is Okta's.
CLIENT_CLAIMS = ("azp", "client_id", "appid", "cid")

_MALFORMED = (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError)
_YEAR_9000 = 221_845_392_000


def authenticate(token: bytes) -> tuple[Any, dict[str, Any]]:
    """Verify a token, and return its user, confined to its realm, and its claims.

    It takes two queries, however many realms there are. Raises one of the exceptions in `tokens/errors.py`.
    """
    header, unverified = parse(token)
    rows = _realm_rows(unverified)
    realm = rows[0]
    claims = _verify(token, header.get("kid"), realm)
    if not is_name(claims["sub"]):
        raise BadToken("its subject is not a name of up to 255 characters")
    user = members.user_for(realm["pk"], claims, realm["create_users"])
    roles = {
        (row["claim_mappings__role"], row["claim_mappings__everywhere"])
        for row in rows
        if row["claim_mappings__role"] is not None
        and claim_rules.matches(claims, row["claim_mappings__claim"], row["claim_mappings__value"])
    }
    expires = datetime.fromtimestamp(min(int(claims["exp"]), _YEAR_9000), UTC)
    expires = expires if django_settings.USE_TZ else timezone.make_naive(expires)
    setattr(user, BEARER, Bearer(realm["pk"], claims, realm["actor"], tuple(sorted(roles)), expires))
    return user, claims


def _realm_rows(claims: dict[str, Any]) -> list[dict[str, Any]]:
    """Find the one realm that the token's issuer and audience name, or raise `BadToken`.

    Returns a `values()` row for each of its claim mappings, or one if it has none. Each includes the caller's actor.
    """
    issuer = claims.get("iss")
    # Cognito's access tokens have no `aud`. Their app client stands in for it.
    by_client = "aud" not in claims and claims.get("token_use") == "access"
    client = next((claims[name] for name in (["client_id"] if by_client else CLIENT_CLAIMS) if name in claims), None)
    audiences = _audiences(client if by_client else claims.get("aud"))
    if not is_name(issuer) or (by_client and not is_name(client)):
        raise BadToken("it has no usable issuer or client")

    def is_addressed(row: dict[str, Any]) -> bool:
        if by_client and row["audience"] == issuer:
            # A realm has one audience, so this is how it takes several app clients: those of its actors.
            return row["actor"] is not None
        return row["audience"] in audiences

    rows = _candidates(issuer, [*audiences, issuer] if by_client else audiences, client)
    rows = list(filter(is_addressed, rows))
    if len({row["pk"] for row in rows}) != 1:
        raise BadToken("its issuer and audience name no realm, or more than one")
    return rows


def _audiences(given: Any) -> list[str]:
    audiences = given if isinstance(given, list) else [given]
    if len(audiences) > MAX_AUDIENCES or not all(isinstance(audience, str) for audience in audiences):
        raise BadToken("it has no usable audience")
    return list(filter(is_name, audiences))


def _candidates(issuer: Any, audiences: list[Any], client: object) -> list[dict[str, Any]]:
    """Query the realms that have this issuer and one of these audiences, joined with their claim mappings."""
    actors = Actor.objects.filter(realm=OuterRef("pk"), client_id__in=[client] if is_name(client) else [])
    found = Realm.objects.using(primary_database()).filter(issuer=issuer, audience__in=audiences)
    columns = ["pk", "issuer", "audience", "jwks_url", "public_key", "create_users"]
    columns += [f"claim_mappings__{name}" for name in ("claim", "value", "role", "everywhere")]
    rows = found.values(
        *columns, actor=Subquery(actors.values("slug")[:1]), client=Subquery(actors.values("client_id")[:1])
    )
    # Compared again, since MySQL ignores trailing spaces.
    return [
        {**row, "actor": row["actor"] if row["client"] == client else None} for row in rows if row["issuer"] == issuer
    ]


def _verify(token: bytes, key_id: str | None, realm: dict[str, Any]) -> dict[str, Any]:
    """Check the token's signature and times against the realm's keys, and return its claims."""
    if realm["public_key"]:
        claims = _decode(token, keys.pem_keys(realm["public_key"]))
    elif realm["jwks_url"]:
        began, source = monotonic(), keys.key_set(realm["jwks_url"])
        cached = _keys_with_id(source.current(began), key_id)
        claims = _decode(token, cached)
        if claims is None:
            try:
                claims = _decode(token, _keys_with_id(source.after_rotation(began), key_id))
            except KeysUnavailable:
                # A cached key that the token names has already refused it.
                if key_id is None or not cached:
                    raise
    else:
        raise BadToken("its realm has no keys")
    if claims is None:
        raise BadToken("no key of its realm signed it")
    return claims


def _keys_with_id(found: Iterable[keys.Key], key_id: str | None) -> list[keys.Key]:
    """The keys that the token's `kid` could mean. A missing id, on either side, matches."""
    return [key for key in found if key_id is None or key.id in (None, key_id)]


def _decode(token: bytes, candidates: Iterable[keys.Key]) -> dict[str, Any] | None:
    """The claims, or None if none of the keys signed it. Finding the realm has checked the issuer and audience."""
    for key in candidates:
        try:
            return jwt.decode(
                token,
                key.public,
                algorithms=list(key.algorithms),
                leeway=settings.TOKEN_LEEWAY,
                options={"require": ["exp", "sub"], "verify_aud": False},
            )
        except (jwt.InvalidSignatureError, jwt.InvalidAlgorithmError):
            continue
        except _MALFORMED as error:
            raise BadToken(type(error).__name__) from error
    return None

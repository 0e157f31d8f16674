"""Loads and caches the public keys that verify a realm's tokens, from PEM text or a JWKS URL.

They come from the realm's configuration alone, whatever a token's header says.
"""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass, field
from functools import lru_cache
from http.client import HTTPException
from threading import Lock
from time import monotonic
from typing import Any
from urllib.error import HTTPError
from urllib.request import HTTPRedirectHandler, ProxyHandler, Request, build_opener

from django.core.exceptions import ValidationError
from jwt import PyJWTError
from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

from accesscontrol.conf import settings
from accesscontrol.models.validators.public_keys import algorithms_for, read_pem
from accesscontrol.models.validators.token_settings import is_loopback, validate_jwks_url
from accesscontrol.tokens.errors import KeysUnavailable
from accesscontrol.tokens.http_timeout import Deadline

logger = logging.getLogger("accesscontrol")

MAX_BYTES = 512 * 1024
MAX_KEYS = 100
#: For how many seconds after the last successful fetch keys are still used, if they cannot be refreshed.
MAX_STALENESS = 24 * 3600

_KEY_TYPES: dict[str, Any] = {"RSA": RSAAlgorithm, "EC": ECAlgorithm, "OKP": OKPAlgorithm}
_PRIVATE_MEMBERS = frozenset({"d", "p", "q", "dp", "dq", "qi", "oth"})


@dataclass(frozen=True)
class Key:
    """A public key, the algorithms that it may verify, and its `kid` if it has one."""

    public: Any
    algorithms: tuple[str, ...]
    id: str | None = None


@lru_cache(maxsize=4096)
def pem_keys(text: str) -> tuple[Key, ...]:
    """The usable public keys or certificates in `text`. Two of them let a key be rotated without a gap."""
    found, keys = read_pem(text), []
    if not found or not all(found):
        raise KeysUnavailable("the public key is not in PEM form")
    for public in found:
        try:
            keys.append(Key(public, algorithms_for(public)))
        except ValidationError as error:
            logger.warning("A realm's public key is ignored: %s", error.messages[0])
    return tuple(keys)


class _NoRedirects(HTTPRedirectHandler):
    """A urllib handler that makes a redirect an error."""

    def redirect_request(self, *args: Any) -> None:
        return None


def _download(url: str, seconds: float) -> bytes:
    validate_jwks_url(url)
    request = Request(url, headers={"Accept": "application/json", "User-Agent": "django-accesscontrol"})
    with Deadline(seconds) as deadline:
        opener = build_opener(deadline, _NoRedirects, *([ProxyHandler({})] if is_loopback(url) else []))
        try:
            with opener.open(request, timeout=seconds) as response:
                body: bytes = response.read(MAX_BYTES + 1)
        except HTTPError as error:
            error.close()
            raise
    if len(body) > MAX_BYTES:
        raise ValueError("the answer is too large")
    return body


def _parse(body: bytes) -> list[Key]:
    """The usable keys of a key set. There may be none, which is how a provider withdraws its last key."""
    document = json.loads(body)
    entries = document.get("keys") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        raise ValueError("the answer is not a key set")
    return [key for entry in entries[:MAX_KEYS] if isinstance(entry, dict) and (key := _from_jwk(entry))]


def _from_jwk(entry: dict[str, Any]) -> Key | None:
    """The key in one entry of a key set, or None unless it is a sound public key for verifying signatures."""
    entry = {name: value for name, value in entry.items() if value is not None}
    operations = entry.get("key_ops", ["verify"])
    is_for_verifying = entry.get("use", "sig") == "sig" and isinstance(operations, list) and "verify" in operations
    has_valid_id = isinstance(entry.get("kid", ""), str)
    # Anyone can sign with a key whose private part is published.
    has_private_part = not _PRIVATE_MEMBERS.isdisjoint(entry)
    if not is_for_verifying or not has_valid_id or has_private_part:
        return None
    try:
        public = _KEY_TYPES[entry["kty"]].from_jwk(entry)
        algorithms = tuple(name for name in algorithms_for(public) if entry.get("alg", name) == name)
    except (PyJWTError, ValidationError, ValueError, TypeError, KeyError):
        return None
    return Key(public, algorithms, entry.get("kid")) if algorithms else None


@dataclass
class KeySet:
    """This process's cache of the keys at one JWKS URL.

    In its methods, `since` is the `monotonic()` time at which the request first asked for keys. A request makes or
    waits for one fetch, and so is done within `JWKS_TIMEOUT`.
    """

    url: str
    keys: list[Key] = field(default_factory=list[Key])
    #: The `monotonic()` times of the last successful fetch, the last failed one, and the last by `after_rotation`.
    fetched: float = float("-inf")
    failed: float = float("-inf")
    rotation_checked: float = float("-inf")
    lock: Lock = field(default_factory=Lock)

    def current(self, since: float) -> list[Key]:
        """The keys, fetched first if they are due. Raises `KeysUnavailable` if none are recent enough."""
        usable = monotonic() - self.fetched < MAX_STALENESS
        # While one request refreshes the keys, the others go on with the old ones.
        if self._is_due(since) and self.lock.acquire(timeout=0 if usable else _time_left(since)):
            try:
                if self._is_due(since):
                    self._fetch(since)
            finally:
                self.lock.release()
        if monotonic() - self.fetched >= MAX_STALENESS:
            raise KeysUnavailable("the provider does not answer")
        return self.keys

    def after_rotation(self, since: float) -> list[Key]:
        """Fetch the keys again, for a token that none of them verified, in case the provider has rotated them.

        Such tokens cause one fetch in `JWKS_RETRY_AFTER`, however many come. Raises `KeysUnavailable` if the last fetch
        failed, or another one takes too long.
        """
        if not self.lock.acquire(timeout=_time_left(since)):
            raise KeysUnavailable("the provider does not answer")
        try:
            if self._may_fetch(since) and monotonic() - self.rotation_checked >= settings.JWKS_RETRY_AFTER:
                self.rotation_checked = monotonic()
                self._fetch(since)
        finally:
            self.lock.release()
        if self.failed > self.fetched:
            raise KeysUnavailable("the provider does not answer")
        return self.keys

    def _is_due(self, since: float) -> bool:
        return monotonic() - self.fetched >= min(settings.JWKS_MAX_AGE, MAX_STALENESS) and self._may_fetch(since)

    def _may_fetch(self, since: float) -> bool:
        return max(self.fetched, self.failed) < since and monotonic() - self.failed >= settings.JWKS_RETRY_AFTER

    def _fetch(self, since: float) -> None:
        try:
            self.keys = _parse(_download(self.url, _time_left(since)))
        except (OSError, HTTPException, ValueError, ValidationError, RecursionError) as error:
            self.failed = monotonic()
            logger.warning("Could not fetch keys from %r: %r", self.url, str(error))
        else:
            self.fetched = monotonic()
            if not self.keys:
                logger.warning("The key set at %r has no usable signing key, so every token is refused.", self.url)


def _time_left(since: float) -> float:
    return max(0.0, since + settings.JWKS_TIMEOUT - monotonic())


key_sets: dict[str, KeySet] = {}


def key_set(url: str) -> KeySet:
    """The process-wide cache for this JWKS URL."""
    return key_sets.get(url) or key_sets.setdefault(url, KeySet(url))

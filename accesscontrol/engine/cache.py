"""Caches a user's holdings and plans on the user object for as long as they are current."""

from __future__ import annotations

from collections.abc import Hashable
from time import monotonic
from typing import Any

from django.db import router
from django.http import HttpRequest
from django.utils import timezone

from accesscontrol.conf import settings
from accesscontrol.engine.engine import Engine, load_holdings
from accesscontrol.engine.freshness import invalidation, tenant_schemas
from accesscontrol.engine.freshness.invalidation import stamps
from accesscontrol.engine.given import Given
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.principal import BEARER, NOTHING_GIVEN, Principal, RealmKey

ATTRIBUTE = "_accesscontrol_cache"
_MAX_ENGINES = 256


class Cache:
    """One user object's holdings, and an `Engine` for each realm that the user has been confined to."""

    def __init__(self, user: Any = None) -> None:
        #: `copy.copy(user)` brings the attribute along, and must not share the cache.
        self.owner = user
        #: Reading this from the user's `__dict__` is quicker than reading `pk`.
        self.pk_attname = user._meta.pk.attname if hasattr(user, "_meta") else "pk"
        self.used_by_request = False
        self.clear()

    def __reduce__(self) -> tuple[type[Cache], tuple[()]]:
        """A pickled or deep-copied user takes no holdings along."""
        return Cache, ()

    def clear(self) -> None:
        self.holdings: loading.Holdings | None = None
        self.engines: dict[Hashable, Engine] = {}
        self.holdings_stamp: object = None
        self.data_stamp: object = None
        self.request_stamp: object = None
        self.user_state: object = None
        self.deadline = 0.0

    def engine(self, user: Any, realm_id: RealmKey | None, for_request: bool, given: Given | None) -> Engine:
        """An up-to-date engine, for which the holdings are reloaded if need be.

        With `for_request`, `HOLDINGS_MAX_AGE` does not apply, since each request starts with fresh holdings.
        """
        if invalidation.uncommitted:
            invalidation.note_ended_transactions()
        held, attrs = self.holdings, user.__dict__
        user_state = (
            user.is_active,
            getattr(user, "is_superuser", False),
            attrs.get(self.pk_attname),
            attrs.get(BEARER),
        )
        # Every check passes through here, so the reasons to reload are tested inline.
        if (
            held is None
            or self.holdings_stamp is not stamps.holdings
            or self.user_state != user_state
            or (not for_request and monotonic() >= self.deadline)
            or (held.expires is not None and timezone.now() >= held.expires)
            or (held.from_rules.tests and not all(test() for test in held.from_rules.tests))
            # The first half is `tenant_schemas.may_change()`, without the cost of a call.
            or ((router.routers or tenant_schemas.switched) and held.location != tenant_schemas.current())
        ):
            held = self._load(user, user_state)
        if self.data_stamp is not stamps.data:
            self.engines, self.data_stamp = {}, stamps.data
        key = realm_id if given is None else (realm_id, given.fingerprint)
        engine = self.engines.get(key)
        # Another thread may have loaded the holdings of another schema or database.
        if engine is None or engine.holdings is not held:
            if len(self.engines) >= _MAX_ENGINES:
                self.engines = {}
            engine = self.engines[key] = Engine(Principal(user, realm_id, given or NOTHING_GIVEN), held)
        return engine

    def _load(self, user: Any, user_state: object) -> loading.Holdings:
        # The stamps are read first, so that a write made during the load outdates it.
        before = stamps.holdings, stamps.request, monotonic() + settings.HOLDINGS_MAX_AGE
        self.clear()
        held = load_holdings(Principal(user))
        held.location = tenant_schemas.current()
        self.engines, self.holdings, self.user_state = {}, held, user_state
        self.holdings_stamp, self.request_stamp, self.deadline = before
        return held


def cache_of(user: Any) -> Cache:
    """The cache on this user object, created if it has none of its own."""
    cache: Cache | None = user.__dict__.get(ATTRIBUTE)
    if cache is None or cache.owner is not user:
        cache = user.__dict__[ATTRIBUTE] = Cache(user)
    return cache


def cache_for_request(request: HttpRequest, user: Any) -> Cache:
    """The user's cache, emptied if it may have been filled before this request began."""
    cache = cache_of(user)
    if getattr(request, ATTRIBUTE, None) is not cache:
        if cache.request_stamp is not stamps.request or cache.used_by_request:
            cache.clear()
        cache.used_by_request = True
        setattr(request, ATTRIBUTE, cache)
    return cache

"""Keeps a user's holdings and plans on the user object for as long as they are known to be current."""

from __future__ import annotations

from time import monotonic
from typing import Any

from django.db import router
from django.utils import timezone

from accesscontrol.conf import settings
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.freshness import invalidation, tenant_schemas
from accesscontrol.engine.freshness.invalidation import stamps
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.principal import BEARER, Principal

ATTRIBUTE = "_accesscontrol_cache"


class Cache:
    def __init__(self, user: Any = None) -> None:
        #: `copy.copy(user)` brings the attribute along, and must not share the cache.
        self.owner = user
        #: Where the user keeps their key, which is quicker to read than `pk`.
        self.key = user._meta.pk.attname if hasattr(user, "_meta") else "pk"
        #: A request has used it.
        self.claimed = False
        self.clear()

    def __reduce__(self) -> tuple[type[Cache], tuple[()]]:
        """A pickled or deep-copied user takes no holdings along."""
        return Cache, ()

    def clear(self) -> None:
        self.holdings: loading.Holdings | None = None
        self.engines: dict[int | None, Engine] = {}
        self.holdings_stamp: object = None
        self.data_stamp: object = None
        self.request_stamp: object = None
        self.standing: object = None
        self.deadline = 0.0

    def engine(self, user: Any, realm_id: int | None, ageless: bool) -> Engine:
        """The current engine. With `ageless`, time alone does not outdate the holdings."""
        if invalidation.uncommitted:
            invalidation.settle()
        held, own = self.holdings, user.__dict__
        standing = (user.is_active, getattr(user, "is_superuser", False), own.get(self.key), own.get(BEARER))
        if (
            held is None
            or self.holdings_stamp is not stamps.holdings
            or self.standing != standing
            or (not ageless and monotonic() >= self.deadline)
            or (held.expires is not None and timezone.now() >= held.expires)
            # The test of `places.may_change`, without the cost of a call.
            or ((router.routers or tenant_schemas.switched) and held.place != tenant_schemas.current())
        ):
            held = self._load(user, standing)
        if self.data_stamp is not stamps.data:
            self.engines, self.data_stamp = {}, stamps.data
        engine = self.engines.get(realm_id)
        # Another thread may have loaded the holdings of another place.
        if engine is None or engine.holdings is not held:
            engine = self.engines[realm_id] = Engine(Principal(user, realm_id), held)
        return engine

    def _load(self, user: Any, standing: object) -> loading.Holdings:
        # The stamps are read first, so that a write made during the load outdates it.
        before = stamps.holdings, stamps.request, monotonic() + settings.HOLDINGS_MAX_AGE
        self.clear()
        principal = Principal(user)
        held = loading.Holdings() if principal.inactive else loading.load(principal)
        held.place = tenant_schemas.current()
        self.engines, self.holdings, self.standing = {}, held, standing
        self.holdings_stamp, self.request_stamp, self.deadline = before
        return held


def cache_of(user: Any) -> Cache:
    cache: Cache | None = user.__dict__.get(ATTRIBUTE)
    if cache is None or cache.owner is not user:
        cache = user.__dict__[ATTRIBUTE] = Cache(user)
    return cache


def cache_for_request(request: Any, user: Any) -> Cache:
    """The user's cache, emptied if it may have been filled before this request began."""
    cache = cache_of(user)
    if getattr(request, ATTRIBUTE, None) is not cache:
        if cache.request_stamp is not stamps.request or cache.claimed:
            cache.clear()
        cache.claimed = True
        setattr(request, ATTRIBUTE, cache)
    return cache

"""The `ACCESSCONTROL` settings dict, read lazily."""

from __future__ import annotations

from typing import Any

from django.conf import settings as django_settings
from django.core.signals import setting_changed
from django.dispatch import receiver


class Settings:
    """Reads each key of `ACCESSCONTROL` as an attribute, with its default. docs/reference.md describes them."""

    ENFORCEMENT: str
    SUPERUSER_BYPASS: bool
    DJANGO_PERMISSIONS: str
    GIVEN: Any
    HOLDINGS_MAX_AGE: float
    INLINE_LIMIT: int
    PREDICATE_LIMIT: int
    PREPARE_STATEMENTS: bool
    TOKEN_LEEWAY: float
    JWKS_MAX_AGE: float
    JWKS_RETRY_AFTER: float
    JWKS_TIMEOUT: float
    CREATE_USER: str
    REF_MAX_AGE: float
    INTERCEPTORS: list[str]
    ADMIN_PAGES: bool

    def __getattr__(self, name: str) -> Any:
        if name not in DEFAULTS:
            raise AttributeError(name)
        value = getattr(django_settings, "ACCESSCONTROL", {}).get(name, DEFAULTS[name])
        setattr(self, name, value)
        return value


DEFAULTS: dict[str, Any] = {
    "ENFORCEMENT": "enforce",
    "SUPERUSER_BYPASS": True,
    "DJANGO_PERMISSIONS": "grant",
    "GIVEN": None,
    "HOLDINGS_MAX_AGE": 2.0,
    "INLINE_LIMIT": 200,
    "PREDICATE_LIMIT": 10_000,
    "PREPARE_STATEMENTS": True,
    "TOKEN_LEEWAY": 30.0,
    "JWKS_MAX_AGE": 300.0,
    "JWKS_RETRY_AFTER": 10.0,
    "JWKS_TIMEOUT": 5.0,
    "CREATE_USER": "accesscontrol.tokens.members.create_user",
    "REF_MAX_AGE": 3600.0,
    "INTERCEPTORS": [],
    "ADMIN_PAGES": True,
}

#: The keys that take one of a few words.
CHOICES = {"ENFORCEMENT": ("enforce", "report"), "DJANGO_PERMISSIONS": ("grant", "require", "ignore")}

settings = Settings()


@receiver(setting_changed)
def _reload(setting: str, **kwargs: Any) -> None:
    if setting == "ACCESSCONTROL":
        vars(settings).clear()

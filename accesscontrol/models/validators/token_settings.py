"""Validates a realm's token settings: its issuer, its audience, and its JWKS URL or public key."""

from __future__ import annotations

import re
from ipaddress import ip_address
from urllib.parse import urlsplit

from django.core.exceptions import ValidationError
from django.utils.translation import gettext as _


def is_loopback(url: str) -> bool:
    """Whether the URL's host is `localhost` or a loopback address."""
    host = urlsplit(url).hostname or ""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _has_safe_scheme(url: str, scheme: str) -> bool:
    return scheme == "https" or (scheme == "http" and is_loopback(url))


def validate_jwks_url(url: str) -> None:
    """Raise `ValidationError` unless the URL is https, or http to this machine, and has no credentials in it."""
    try:
        parts = urlsplit(url)
        has_plain_host = parts.hostname and "@" not in parts.netloc
        safe = has_plain_host and _has_safe_scheme(url, parts.scheme)
    except ValueError:
        safe = False
    if not safe:
        raise ValidationError(_("Keys are fetched over https, or over http from this machine alone."))


def refuse_unsafe_key(text: str) -> None:
    """Raises `ValidationError` for a private key, or a key that is too weak or of the wrong type to verify tokens."""
    _check_keys(text)


def validate_public_key(text: str) -> None:
    """As `refuse_unsafe_key`, and also raises if there is no key, or one that cannot be read."""
    if not _check_keys(text) or not re.search(r"-----BEGIN (RSA PUBLIC KEY|PUBLIC KEY|CERTIFICATE)-----", text):
        raise ValidationError(_("Paste a public key or a certificate in PEM form."))


def _check_keys(text: str) -> bool:
    """Raises for an unsafe key. Returns false if a PEM block is damaged."""
    if "PRIVATE KEY" in text:
        raise ValidationError(_("This is a private key. Paste the public one."))
    try:
        from accesscontrol.models.validators.public_keys import algorithms_for, read_pem
    except ImportError:
        # Without the `tokens` extra, no key is ever used.
        return True
    found = read_pem(text)
    for public in filter(None, found):
        algorithms_for(public)
    return all(found)


def validate_token_settings(issuer: str | None, audience: str | None, jwks_url: str, public_key: str) -> None:
    """Raise `ValidationError` unless all are empty, or there is an issuer, an audience and one source of keys."""
    if not any((issuer, audience, jwks_url, public_key)):
        return
    errors: dict[str, str | ValidationError] = {
        name: _("Tokens need this too.") for name, value in [("issuer", issuer), ("audience", audience)] if not value
    }
    if bool(jwks_url) == bool(public_key):
        errors["jwks_url"] = _("Give either a JWKS URL or a public key.")
    else:
        try:
            validate_jwks_url(jwks_url) if jwks_url else validate_public_key(public_key)
        except ValidationError as error:
            errors["jwks_url" if jwks_url else "public_key"] = error
    if errors:
        raise ValidationError(errors)

"""Lists the URLs of the URLconf, for the system checks and `access_audit`. It runs none of the views' code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.urls import URLPattern, URLResolver, get_resolver

_MAX_DECORATORS = 50


def routes() -> Iterator[tuple[str, Any]]:
    """Each URL with its view function, as far as the URLconf can be read. Django's own checks report the rest."""
    if getattr(settings, "ROOT_URLCONF", None):
        yield from walk(get_resolver(), ignoring=(ImproperlyConfigured, ImportError))


def walk(
    resolver: URLResolver, prefix: str = "/", above: tuple[Any, ...] = (), ignoring: tuple[type[Exception], ...] = ()
) -> Iterator[tuple[str, Any]]:
    """Each URL below the resolver, with its view function. A part that raises one of `ignoring` is left out."""
    patterns, listed = [], []
    with suppress(*ignoring):
        patterns = resolver.url_patterns
    # A URLconf may include itself.
    for pattern in () if any(patterns is each for each in above) else patterns:
        if not isinstance(pattern, URLPattern | URLResolver):
            continue
        url = prefix + str(pattern.pattern).removeprefix("^").removesuffix("$")
        if isinstance(pattern, URLResolver):
            yield from walk(pattern, url, (*above, patterns), ignoring)
        # DRF repeats each route with a suffix such as `.json`.
        elif not ("format>" in url and pattern.callback in listed):
            listed.append(pattern.callback)
            yield url, pattern.callback


def layers_of(callback: Any) -> list[Any]:
    """A view function, and then each function that it wraps as a decorator or a `partial`, outermost first."""
    layers: list[Any] = []
    while callback is not None and len(layers) < _MAX_DECORATORS:
        layers.append(callback)
        callback = callback.func if isinstance(callback, partial) else getattr(callback, "__wrapped__", None)
    return layers

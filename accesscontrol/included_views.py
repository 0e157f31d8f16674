"""Applies a decorator to every view that `include()` brings, for views that a project cannot decorate itself."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from django.urls import URLResolver


def decorate_included(included: Any, decorator: Callable[[Any], Any]) -> Any:
    """What `include()` returned, with copies of its routes. The URLconf stays as it is wherever else it is used."""
    urlconf, app_name, namespace = included
    return [_decorated(each, decorator) for each in getattr(urlconf, "urlpatterns", urlconf)], app_name, namespace


def _decorated(route: Any, decorator: Callable[[Any], Any]) -> Any:
    if isinstance(route, URLResolver):
        routes = [_decorated(each, decorator) for each in route.url_patterns]
        return URLResolver(route.pattern, routes, route.default_kwargs, route.app_name, route.namespace)
    route = copy.copy(route)
    route.callback = decorator(route.callback)
    return route

"""Reports whether each routed view over a model with a policy is guarded."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.db.models import Model
from django.http import HttpRequest
from django.middleware.cache import CacheMiddleware
from django.views import View
from rest_framework.generics import GenericAPIView
from rest_framework.permissions import AND, OR
from rest_framework.request import Request
from rest_framework.views import APIView

from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.wrapping import overrides
from accesscontrol.inspection.access_audit.findings import BROKEN, GUARDED, NOTE, UNGUARDED, Finding, dotted
from accesscontrol.inspection.access_audit.handlers import functions_behind
from accesscontrol.inspection.access_audit.serializers import inspect_serializer
from accesscontrol.inspection.bytecode import closure_of
from accesscontrol.inspection.routed_views import missing_action, reaches_mixin
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.rest.field_sources import model_of
from accesscontrol.rest.permissions import HasAccess, IsExposed, operands, parts_of
from accesscontrol.views import AccessMixin

_LIBRARIES = ("django.", "rest_framework.", "accesscontrol.", "drf_spectacular.")
#: The permission classes that read each view attribute.
_READ_BY = {"exposed_by": (IsExposed,), "signed_ids": (IsExposed, HasAccess), "crud_flags": (IsExposed, HasAccess)}
_NEVER_CACHED = "cache_page does nothing here, since a guarded response is private"
_CACHED = "cache_page would serve to everyone what get_permissions() lets one caller see without HasAccess"


def inspect_route(url: str, callback: Any) -> Iterator[Finding]:
    """The findings for one URL's view and its serializers. The view is set up as for an anonymous request."""
    layers = layers_of(callback)
    for layer in layers:
        if isinstance(kind := getattr(layer, "cls", None), type) and issubclass(kind, APIView):
            return _inspect_rest_view(url, layer, cached=_uses_cache_page(layers))
        if hasattr(layer, "view_class"):
            return _inspect_django_view(
                url, layer.view_class(**getattr(layer, "view_initkwargs", {})), cached=_uses_cache_page(layers)
            )
    named = functions_behind(layers[-1]) or [layers[-1]]
    return _note_undetermined(url, named[0], "a function, whose rows cannot be told")


def _note_undetermined(url: str, view: object, detail: str) -> Iterator[Finding]:
    """A note that the view's rows cannot be determined, unless the view is a library's own."""
    if not dotted(view).startswith(_LIBRARIES):
        yield Finding(NOTE, "view", dotted(view), url, detail=detail)


def _uses_cache_page(thing: Any, depth: int = 5) -> bool:
    """Whether `cache_page` decorates any of these functions. Its only trace is in their closures."""
    if thing is CacheMiddleware or type(thing) is CacheMiddleware:
        return True
    inside = list(thing) if type(thing) in (list, tuple) else closure_of(thing)
    return depth > 0 and any(_uses_cache_page(each, depth - 1) for each in inside)


def _handlers(view: object, *names: str) -> list[Any]:
    """Every definition of `dispatch`, and of these methods, in the view's class and its bases."""
    return [vars(kind).get(name) for kind in type(view).__mro__ for name in ("dispatch", *names)]


def try_call(view: object, name: str, *args: Any) -> Any:
    """Call a method by name, and return None if it raises: it is the application's code, and may fail in any way."""
    with suppress(Exception):
        return getattr(view, name)(*args)
    return None


def anonymous_request(method: str = "get") -> HttpRequest:
    """An empty request from a user who is not signed in."""
    request = HttpRequest()
    request.method, request.user = method.upper(), AnonymousUser()
    return request


def _attach_request(view: Any, request: HttpRequest | Request) -> Any:
    view.request, view.args, view.kwargs, view.format_kwarg = request, (), {}, None
    return view


def _model_of_view(view: Any, *more: Any) -> Any:
    """Of the models that the view names, one with a policy if there is any."""

    def models() -> Iterator[Any]:
        for name in ("queryset", "model", "form_class", "filterset_class"):
            # It may be a property that counts on a real request.
            value = try_call(view, "__getattribute__", name)
            yield value if name == "model" else getattr(getattr(value, "_meta", value), "model", None)
        yield getattr(try_call(view, "get_queryset"), "model", None)
        yield from more

    first = None
    for model in models():
        if has_policy(model):
            return model
        if first is None and isinstance(model, type) and issubclass(model, Model):
            first = model
    return first


def _inspect_django_view(url: str, view: View, cached: bool) -> Iterator[Finding]:
    model = _model_of_view(_attach_request(view, anonymous_request()))
    fields = getattr(try_call(view, "get_form_class"), "base_fields", {}).values()
    offered = [getattr(getattr(field, "queryset", None), "model", None) for field in fields]
    if (reached := next(filter(has_policy, [model, *offered]), None)) is None:
        if model is None:
            yield from _note_undetermined(url, view, "its model cannot be told")
        return
    if not isinstance(view, AccessMixin):
        gap = "no AccessMixin" if reached is model else "its form offers these rows, and it has no AccessMixin"
    else:
        gap = (
            "" if reaches_mixin(type(view)) else "its setup() does not call super(), so AccessMixin may not be reached"
        )
    remark = _NEVER_CACHED if cached or _uses_cache_page(_handlers(view, "get")) else ""
    yield Finding(UNGUARDED if gap else GUARDED, "view", dotted(view), url, reached._meta.label, gap or remark)


def _inspect_rest_view(url: str, callback: Any, cached: bool) -> Iterator[Finding]:
    """Inspects each HTTP method apart, since `get_permissions` and `get_serializer_class` may depend on it."""
    actions = getattr(callback, "actions", None)
    methods = actions or [name for name in callback.cls.http_method_names if hasattr(callback.cls, name)]
    gaps: dict[str, list[str]] = {}
    extra: dict[Finding, None] = {}
    label, model_found, remark = "", False, ""
    for method in methods:
        same_as_get = method == "head" and "get" in methods
        default_options = method == "options" and not actions
        if same_as_get or default_options:
            continue
        view = _attach_request(callback.cls(**callback.initkwargs), Request(anonymous_request(method)))
        view.action_map, view.action = actions, actions and actions[method]
        declared = try_call(view, "get_serializer_class") or getattr(view, "serializer_class", None)
        model = _model_of_view(view, model_of(getattr(callback.cls, "serializer_class", None)), model_of(declared))
        permissions = try_call(view, "get_permissions")
        gap = _why_unguarded(view, permissions)
        read_handlers = [view.action] if actions else ["get", "list", "retrieve"]
        is_guarded_read = not gap and method == "get"
        if is_guarded_read and (cached or _uses_cache_page(_handlers(view, *read_handlers))):
            # Only an anonymous user's permissions were inspected. Another caller's response may not be marked private.
            gap, remark = _CACHED if _chooses_permissions(view) else "", _NEVER_CACHED
        model_found = model_found or model is not None
        if has_policy(model):
            label = model._meta.label
        if has_policy(model) or model is None:
            gaps.setdefault(gap, []).append(method.upper())
        for attribute, needs in _READ_BY.items():
            if getattr(view, attribute, None) and not any(_includes(each, needs) for each in permissions or ()):
                detail = f"{attribute} does nothing without {needs[0].__name__}"
                extra[Finding(UNGUARDED, "view", dotted(view), url, label, detail, stands=True)] = None
        if actions and any(_includes(each, (HasAccess,)) for each in permissions or ()):
            mapped = try_call(view, "__getattribute__", "access_actions") or {}
            if flaw := missing_action(type(view), view.action, method, mapped, model):
                extra[Finding(BROKEN, "view", dotted(view), url, label, flaw, stands=True)] = None
        if (serializer := _build_serializer(view, declared)) is not None:
            extra.update(dict.fromkeys(inspect_serializer(serializer, model, url, guarded=not gap)))
    if label:
        detail = "; ".join(f"{', '.join(found)}: {gap}" for gap, found in gaps.items() if gap)
        yield Finding(UNGUARDED if detail else GUARDED, "view", dotted(callback.cls), url, label, detail or remark)
    elif not issubclass(callback.cls, GenericAPIView):
        yield from _note_undetermined(url, callback.cls, "not a generic view, so its rows cannot be told")
    elif not model_found:
        yield from _note_undetermined(url, callback.cls, "its model cannot be told")
    yield from extra


def _chooses_permissions(view: APIView) -> bool:
    computed = isinstance(getattr(type(view), "permission_classes", None), property)
    return computed or overrides(view, APIView, "get_permissions")


def _build_serializer(view: APIView, declared: Any) -> Any:
    """An instance of the serializer class with its fields built, or None if that fails."""
    with suppress(Exception):
        serializer = declared(context={"request": view.request, "view": view})
        # The fields are built here, by the application's code.
        return serializer if serializer.fields is not None else None
    return None


def _why_unguarded(view: APIView, permissions: list[Any] | None) -> str:
    """Why a DRF view with these permissions is not guarded, or "" if it is."""
    if permissions is None:
        return "get_permissions() failed for a visitor, so it cannot be told"
    if not any(_includes(each, (HasAccess,)) for each in permissions):
        return "no HasAccess"
    if not isinstance(view, GenericAPIView):
        return "HasAccess cannot guard a view that is not generic without enforcement"
    if getattr(view, "view_is_async", False):
        return "HasAccess cannot guard an async view without enforcement"
    if switches := [name for name in ("_ignore_model_permissions", "swagger_fake_view") if getattr(view, name, False)]:
        return f"{switches[0]} turns HasAccess off"
    if overrides(view, APIView, "check_permissions"):
        return "it overrides check_permissions(), so it cannot be told"
    if any(map(_requires_has_access, permissions)):
        return ""
    return "a class joined with |, or a has_permission() of its own, lets callers past HasAccess"


def _includes(permission: Any, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(part, kinds) for part in parts_of(permission))


def _requires_has_access(permission: Any) -> bool:
    """Whether this permission, which may be a combination, lets nobody pass without `HasAccess`."""
    if isinstance(permission, AND | OR):
        return (any if isinstance(permission, AND) else all)(map(_requires_has_access, operands(permission)))
    return isinstance(permission, HasAccess) and not overrides(permission, HasAccess, "has_permission")

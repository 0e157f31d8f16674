"""Says of each routed view over a model with a policy whether it is guarded."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.db.models import Model
from django.http import HttpRequest
from django.middleware.cache import CacheMiddleware
from rest_framework.generics import GenericAPIView
from rest_framework.permissions import AND, OR
from rest_framework.request import Request
from rest_framework.views import APIView

from accesscontrol.enforcement.relations import has_policy
from accesscontrol.enforcement.wrapping import overrides
from accesscontrol.inspection.access_audit.findings import GUARDED, NOTE, UNGUARDED, Finding, dotted
from accesscontrol.inspection.access_audit.serializers import inspect_serializer
from accesscontrol.inspection.routed_views import reaches_mixin
from accesscontrol.inspection.urlconf import layers_of
from accesscontrol.rest.field_sources import model_of
from accesscontrol.rest.permissions import HasAccess, IsExposed, operands, parts_of
from accesscontrol.views import AccessMixin

_LIBRARIES = ("django.", "rest_framework.", "accesscontrol.", "drf_spectacular.")
_READERS = {"exposed_by": (IsExposed,), "signed_ids": (IsExposed, HasAccess), "crud_flags": (IsExposed, HasAccess)}
_NEVER_CACHED = "cache_page does nothing here, since a guarded response is private"
_CACHED = "cache_page would serve to everyone what get_permissions() lets one caller see without HasAccess"


def inspect_route(url: str, callback: Any) -> Iterator[Finding]:
    layers = layers_of(callback)
    for layer in layers:
        if isinstance(kind := getattr(layer, "cls", None), type) and issubclass(kind, APIView):
            return _rest(url, layer, cached=_caches(layers))
        if hasattr(layer, "view_class"):
            return _generic(url, layer.view_class(**getattr(layer, "view_initkwargs", {})), cached=_caches(layers))
    return _untold(url, layers[-1], "a function, whose rows cannot be told")


def _untold(url: str, view: Any, detail: str) -> Iterator[Finding]:
    if not dotted(view).startswith(_LIBRARIES):
        yield Finding(NOTE, "view", dotted(view), url, detail=detail)


def _caches(thing: Any, depth: int = 5) -> bool:
    """Whether `cache_page` decorates any of these functions. It leaves no mark but in their closures."""
    if thing is CacheMiddleware or type(thing) is CacheMiddleware:
        return True
    inside = list(thing) if type(thing) in (list, tuple) else []
    for cell in thing.__closure__ or () if type(thing) is FunctionType else ():
        with suppress(ValueError):  # an empty cell
            inside.append(cell.cell_contents)
    return depth > 0 and any(_caches(each, depth - 1) for each in inside)


def _handlers(view: Any, *names: str) -> list[Any]:
    return [vars(kind).get(name) for kind in type(view).__mro__ for name in ("dispatch", *names)]


def attempt(view: Any, name: str, *args: Any) -> Any:
    """What a method of the view gives for a visitor. It is the application's code, and may fail in any way."""
    with suppress(Exception):
        return getattr(view, name)(*args)
    return None


def visit(method: str = "get") -> HttpRequest:
    request = HttpRequest()
    request.method, request.user = method.upper(), AnonymousUser()
    return request


def _prepare(view: Any, request: Any) -> Any:
    view.request, view.args, view.kwargs, view.format_kwarg = request, (), {}, None
    return view


def _model(view: Any, *more: Any) -> Any:
    """Of the models that the view names, one with a policy if there is any."""

    def models() -> Iterator[Any]:
        for name in ("queryset", "model", "form_class", "filterset_class"):
            # It may be a property that counts on a real request.
            value = attempt(view, "__getattribute__", name)
            yield value if name == "model" else getattr(getattr(value, "_meta", value), "model", None)
        yield getattr(attempt(view, "get_queryset"), "model", None)
        yield from more

    first = None
    for model in models():
        if has_policy(model):
            return model
        if first is None and isinstance(model, type) and issubclass(model, Model):
            first = model
    return first


def _generic(url: str, view: Any, cached: bool) -> Iterator[Finding]:
    model = _model(_prepare(view, visit()))
    fields = getattr(attempt(view, "get_form_class"), "base_fields", {}).values()
    offered = [getattr(getattr(field, "queryset", None), "model", None) for field in fields]
    if (reached := next(filter(has_policy, [model, *offered]), None)) is None:
        if model is None:
            yield from _untold(url, view, "its model cannot be told")
        return
    if not isinstance(view, AccessMixin):
        gap = "no AccessMixin" if reached is model else "its form offers these rows, and it has no AccessMixin"
    else:
        gap = (
            "" if reaches_mixin(type(view)) else "its setup() does not call super(), so AccessMixin may not be reached"
        )
    remark = _NEVER_CACHED if cached or _caches(_handlers(view, "get")) else ""
    yield Finding(UNGUARDED if gap else GUARDED, "view", dotted(view), url, reached._meta.label, gap or remark)


def _rest(url: str, callback: Any, cached: bool) -> Iterator[Finding]:
    """Each method on its own, since `get_permissions` and `get_serializer_class` may tell them apart."""
    actions = getattr(callback, "actions", None)
    methods = actions or [name for name in callback.cls.http_method_names if hasattr(callback.cls, name)]
    gaps: dict[str, list[str]] = {}
    extra: dict[Finding, None] = {}
    label, told, remark = "", False, ""
    for method in methods:
        if (method == "head" and "get" in methods) or (method == "options" and not actions):
            continue
        view = _prepare(callback.cls(**callback.initkwargs), Request(visit(method)))
        view.action_map, view.action = actions, actions and actions[method]
        declared = attempt(view, "get_serializer_class") or getattr(view, "serializer_class", None)
        model = _model(view, model_of(getattr(callback.cls, "serializer_class", None)), model_of(declared))
        permissions = attempt(view, "get_permissions")
        gap = _gap(view, permissions)
        reading = [view.action] if actions else ["get", "list", "retrieve"]
        if not gap and method == "get" and (cached or _caches(_handlers(view, *reading))):
            # Only the visitor's permissions are known. Another caller's response may not be marked private.
            gap, remark = _CACHED if _chooses_permissions(view) else "", _NEVER_CACHED
        told = told or model is not None
        if has_policy(model):
            label = model._meta.label
        if has_policy(model) or model is None:
            gaps.setdefault(gap, []).append(method.upper())
        for attribute, needs in _READERS.items():
            if getattr(view, attribute, None) and not any(_mentions(each, needs) for each in permissions or ()):
                detail = f"{attribute} does nothing without {needs[0].__name__}"
                extra[Finding(UNGUARDED, "view", dotted(view), url, label, detail)] = None
        if (serializer := _serializer(view, declared)) is not None:
            extra.update(dict.fromkeys(inspect_serializer(serializer, model, url, guarded=not gap)))
    if label:
        detail = "; ".join(f"{', '.join(found)}: {gap}" for gap, found in gaps.items() if gap)
        yield Finding(UNGUARDED if detail else GUARDED, "view", dotted(callback.cls), url, label, detail or remark)
    elif not issubclass(callback.cls, GenericAPIView):
        yield from _untold(url, callback.cls, "not a generic view, so its rows cannot be told")
    elif not told:
        yield from _untold(url, callback.cls, "its model cannot be told")
    yield from extra


def _chooses_permissions(view: Any) -> bool:
    computed = isinstance(getattr(type(view), "permission_classes", None), property)
    return computed or overrides(view, APIView, "get_permissions")


def _serializer(view: Any, declared: Any) -> Any:
    with suppress(Exception):
        serializer = declared(context={"request": view.request, "view": view})
        # The fields are built here, by the application's code.
        return serializer if serializer.fields is not None else None
    return None


def _gap(view: Any, permissions: list[Any] | None) -> str:
    """Why the view is not guarded, or nothing."""
    if permissions is None:
        return "get_permissions() failed for a visitor, so it cannot be told"
    if not any(_mentions(each, (HasAccess,)) for each in permissions):
        return "no HasAccess"
    if not isinstance(view, GenericAPIView):
        return "HasAccess cannot guard a view that is not generic"
    if marks := [name for name in ("_ignore_model_permissions", "swagger_fake_view") if getattr(view, name, False)]:
        return f"{marks[0]} turns HasAccess off"
    if overrides(view, APIView, "check_permissions"):
        return "it overrides check_permissions(), so it cannot be told"
    if any(map(_insists, permissions)):
        return ""
    return "a class joined with |, or a has_permission() of its own, lets callers past HasAccess"


def _mentions(permission: Any, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(part, kinds) for part in parts_of(permission))


def _insists(permission: Any) -> bool:
    """Nobody passes without `HasAccess`."""
    if isinstance(permission, AND | OR):
        return (any if isinstance(permission, AND) else all)(map(_insists, operands(permission)))
    return isinstance(permission, HasAccess) and not overrides(permission, HasAccess, "has_permission")

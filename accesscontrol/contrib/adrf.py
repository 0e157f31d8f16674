"""Extends the async copies that adrf has of three methods of DRF, as this library extends the originals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from adrf import permissions, requests, serializers
from asgiref.sync import async_to_sync, iscoroutinefunction, sync_to_async

from accesscontrol import internals
from accesscontrol.enforcement import authentication, scope
from accesscontrol.internals.hooks import intercept, private_point
from accesscontrol.rest.enforcement import is_null, omitting_hidden
from accesscontrol.rest.permissions import never_skipping


async def _call(field: Any, name: str, value: Any) -> Any:
    twin = getattr(field, f"a{name}", None)
    return await (twin if iscoroutinefunction(twin) else sync_to_async(getattr(field, name)))(value)


async def _to_representation(original: Callable[..., Any], serializer: Any, instance: Any) -> Any:
    if not scope.hides():
        return await original(serializer, instance)
    data: dict[str, Any] = {}
    for field in internals.readable_fields(serializer):
        with omitting_hidden(data, field.field_name):
            found = await _call(field, "get_attribute", instance)
            data[field.field_name] = None if is_null(found) else await _call(field, "to_representation", found)
    return data


async def _either(original: Callable[..., Any], *args: Any) -> Any:
    return await sync_to_async(never_skipping)(async_to_sync(original), *args)


def install() -> None:
    authentication.exempt(requests.AsyncRequest, private_point("authenticate over REST")[1])
    intercept(serializers.Serializer, "ato_representation", _to_representation)
    intercept(permissions.AOR, "has_permission", _either)

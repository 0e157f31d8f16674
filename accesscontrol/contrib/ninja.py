"""What Django Ninja needs under enforcement: its own authentication, and response schemas that take a hidden value."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cache
from types import UnionType
from typing import Annotated, Any, ForwardRef, Optional, Union, get_args, get_origin

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from ninja.operation import AsyncOperation, Operation
from pydantic import BaseModel, ValidationError, create_model

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.reads.hidden_fields import collecting_reads
from accesscontrol.internals.hooks import intercept

Original = Callable[..., Any]


def _authenticate(original: Original, operation: Any, request: Any) -> Any:
    return _adopt_user(request, bypass.unenforced(original)(operation, request))


async def _aauthenticate(original: Original, operation: Any, request: Any) -> Any:
    return _adopt_user(request, await bypass.unenforced(original)(operation, request))


def _adopt_user(request: Any, error: Any) -> Any:
    """If what Ninja has put in `request.auth` is a user, make that the request's user, as DRF does."""
    if error is None and scope.is_enforcing() and isinstance(user := request.auth, get_user_model()):
        request.user, request.auser = user, sync_to_async(lambda: user)
    return error


def _respond(original: Original, operation: Any, request: Any, result: Any, *args: Any) -> Any:
    """Where the schema refuses a result in which something was hidden, use one whose fields may all be null."""
    if not scope.hides():
        return original(operation, request, result, *args)
    result = _repeatable(result)
    with collecting_reads() as reads:
        try:
            return original(operation, request, result, *args)
        except ValidationError:
            if not reads:
                raise
    lenient = copy.copy(operation)
    lenient.response_models = {status: _nullable(kind) for status, kind in operation.response_models.items()}
    return original(lenient, request, result, *args)


def _repeatable(result: Any) -> Any:
    """The result, with a list in place of each iterator, which a second reading would find empty."""
    if isinstance(result, Iterator):
        return [_repeatable(each) for each in result]
    if type(result) in (list, tuple):
        return type(result)(map(_repeatable, result))
    if type(result) is dict:
        return {key: _repeatable(value) for key, value in result.items()}
    if type(result).__module__.startswith("ninja.") and hasattr(result, "value"):
        result = copy.copy(result)
        result.value = _repeatable(result.value)
    return result


def _nullable(kind: Any) -> Any:
    return _nullable_schema(kind) if isinstance(kind, type) and issubclass(kind, BaseModel) else kind


@cache
def _nullable_schema(schema: type[BaseModel]) -> type[BaseModel]:
    """A subclass whose fields also take None, as do those of the schemas in it, which may refer to each other."""
    names: dict[type[BaseModel], str] = {}
    made: dict[str, type[BaseModel]] = {}

    def convert(kind: Any) -> Any:
        if (origin := get_origin(kind)) is not None:
            inner = get_args(kind)
            converted = (convert(inner[0]), *inner[1:]) if origin is Annotated else tuple(map(convert, inner))
            return kind if converted == inner else (Union if origin is UnionType else origin)[converted]
        if not isinstance(kind, type) or not issubclass(kind, BaseModel):
            return kind
        if kind not in names:
            names[kind] = f"{kind.__name__.partition('[')[0]}_{len(names)}"
            fields: dict[str, Any] = {
                name: (Optional[convert(field.annotation)], copy.copy(field))  # noqa: UP045 - it may be a ForwardRef
                for name, field in kind.model_fields.items()
            }
            made[names[kind]] = create_model(names[kind], __base__=kind, **fields)
        return made.get(names[kind]) or ForwardRef(names[kind])

    convert(schema)
    for each in made.values():
        each.model_rebuild(_types_namespace=made)
    return made[names[schema]]


def install() -> None:
    intercept(Operation, "_run_authentication", _authenticate)
    intercept(AsyncOperation, "_run_authentication", _aauthenticate)
    intercept(Operation, "_result_to_response", _respond)

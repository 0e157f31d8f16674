"""Decorators that guard service functions. They check the current principal, and deny where there is none."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.db import DEFAULT_DB_ALIAS, DataError, router, transaction
from django.db.models import Manager, Model, QuerySet
from django.utils.translation import gettext as _

from accesscontrol import bypass, current, internals
from accesscontrol.enforcement.decision_log import ALLOWED, REFUSED, caller_of, log_decision
from accesscontrol.enforcement.reads.visibility import filter_allowed
from accesscontrol.enforcement.writes.guard import standing_in
from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial_of_several
from accesscontrol.exceptions import AUTHENTICATION_REQUIRED, AccessDenied, ConfigurationError, unknown
from accesscontrol.included_views import decorate_included
from accesscontrol.marks import mark
from accesscontrol.policy.registry import registry

__all__ = ["public_view", "requires", "requires_named", "requires_on_return", "requires_role"]

F = TypeVar("F", bound=Callable[..., Any])
V = TypeVar("V", bound=Callable[..., Any] | tuple[Any, ...])
#: What a check has allowed its actions on: some rows, or all of a model.
Allowed = Sequence[Model] | type[Model]


def requires(
    action: str | Collection[str], on: str | None = None, *, model: type[Model] | None = None
) -> Callable[[F], F]:
    """Raise `AccessDenied` unless the action, or each of several, is allowed on the argument named `on`.

    The argument is a row or several rows; with `model`, it may hold that model's keys. With `model` alone, the action
    must be allowed on every row.
    """
    actions = _names(action, "requires")
    if on is None and model is None:
        raise ConfigurationError("requires() needs on=, the name of an argument, or model=.")

    def decorate(function: F) -> F:
        signature = inspect.signature(_require_plain_function(function))
        if on is not None and on not in signature.parameters:
            raise ConfigurationError(unknown("argument", on, signature.parameters, function.__qualname__))

        def check(access: Access, /, *args: Any, **kwargs: Any) -> Allowed:
            if on is None:
                whole = cast(type[Model], model)
                _deny_if_missing(access, [each for each in actions if not access.can(each, whole)], [whole])
                return whole
            arguments = signature.bind(*args, **kwargs)
            arguments.apply_defaults()
            given = internals.unwrap(arguments.arguments[on])
            if given is None:
                _deny_if_missing(access, actions)
            if model is None:
                _require_all(access, actions, rows := _rows(given))
                return rows
            rows = _fetch_rows(access, actions, model, given)
            lacking = _denied_actions(access, actions, rows)
            # A hidden row gets the same denial as a missing one, so that callers cannot find out which keys exist.
            hidden = 0 < len(lacking) < len(actions) and _denied_actions(access, ["view"], rows)
            _deny_if_missing(access, actions if hidden else lacking, [model])
            return rows

        return _with_check(function, check, actions)

    return decorate


def requires_named(name: str | Collection[str]) -> Callable[[F], F]:
    """Raise `AccessDenied` unless the principal holds the named permission, or each of several."""
    names = _names(name, "requires_named")

    def check(access: Access, /, *args: Any, **kwargs: Any) -> None:
        _deny_if_missing(access, [each for each in names if not access.has(each)])

    return lambda function: _with_check(function, check, names)


def requires_role(*slugs: str) -> Callable[[F], F]:
    """Raise `AccessDenied` unless the principal is a superuser or holds one of these roles.

    The role must be held everywhere, or in the realm that the principal is confined to.
    """
    if not slugs or not all(isinstance(slug, str) for slug in slugs):
        raise ConfigurationError('requires_role() takes the slugs of roles, as in @requires_role("editor").')
    registry.required_roles.update(slugs)

    def check(access: Access, /, *args: Any, **kwargs: Any) -> None:
        held = [access.has_role(slug) for slug in slugs]
        if not any(held) and not access.principal.bypasses(None):
            _deny_if_missing(access, list(slugs))

    return lambda function: _with_check(function, check, slugs)


def requires_on_return(action: str | Collection[str]) -> Callable[[F], F]:
    """Raise `AccessDenied` unless the action, or each of several, is allowed on every row that the function returns.

    A returned queryset is filtered instead, and None passes. A refusal rolls back a sync function's writes, but not an
    async function's, since Django has no transactions in async code.
    """
    actions = _names(action, "requires_on_return")

    def check_result(access: Access, result: Any) -> Any:
        if isinstance(result, Manager | QuerySet):
            registry.get(result.model)
            for each in actions:
                result = filter_allowed(access, result, each)
            return result
        items = list(result) if isinstance(result, Iterator) else result
        _require_all(access, actions, _rows(items))
        return iter(items) if isinstance(result, Iterator) else result

    def decorate(function: F) -> F:
        if inspect.isasyncgenfunction(_require_plain_function(function)):
            raise ConfigurationError(f"requires_on_return cannot judge the async generator {function.__qualname__}.")

        def check_and_log(access: Access, result: Any) -> Any:
            with _logged(access, function, actions):
                return check_result(access, result)

        async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
            access = _require_access(function)
            result = await function(*args, **kwargs)
            return result if access is None else await sync_to_async(check_and_log)(access, result)

        def sync_wrapper(*args: Any, **kwargs: Any) -> Any:
            if (access := _require_access(function)) is None:
                return function(*args, **kwargs)
            with ExitStack() as stack:
                for alias in sorted({DEFAULT_DB_ALIAS, *(router.db_for_write(policy.model) for policy in registry)}):
                    stack.enter_context(transaction.atomic(using=alias))
                return check_and_log(access, function(*args, **kwargs))

        return _guard_of(function, async_wrapper if iscoroutinefunction(function) else sync_wrapper)

    return decorate


def public_view(view: V) -> V:
    """Tell `access_audit` that a view, a handler or all of an `include()` is open on purpose. It changes no answer."""
    if isinstance(view, tuple):
        return cast(V, decorate_included(view, public_view))
    # A bound method takes no attributes.
    return mark(cast(V, wraps(view)(partial(view))) if inspect.ismethod(view) else view, "public")


def _guard_of(function: F, wrapper: Callable[..., Any]) -> F:
    return cast(F, mark(wraps(function)(wrapper), "guarded"))


def _names(given: str | Collection[str], decorator: str) -> list[str]:
    """Turn one name or several into a list without repeats. An empty one raises, as it would allow every call."""
    names = list(given) if isinstance(given, Collection) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise ConfigurationError(f"{decorator}() takes a name, or a list of at least one, not {given!r}.")
    return sorted(given) if isinstance(given, set | frozenset) else list(dict.fromkeys(names))


def _require_plain_function(function: F) -> F:
    """Return `function`. Raises if the guard was put above `@classmethod`, `@staticmethod` or `@property`."""
    if isinstance(function, classmethod | staticmethod | property):
        raise ConfigurationError(f"Put the guard below @{type(function).__name__}, next to the function.")
    return function


def _require_access(function: Callable[..., Any]) -> Access | None:
    """The current principal's access, or None inside `unrestricted()`. Raises `AccessDenied` if there is neither."""
    access = current.current_access()
    if access is None and not current.is_unrestricted():
        log_decision(caller_of(None), "Policy", REFUSED, _name_of(function), AUTHENTICATION_REQUIRED)
        raise AccessDenied(
            _("Nobody is acting here. Use AccessMiddleware or acting_as()."), code=AUTHENTICATION_REQUIRED
        )
    return access


def _name_of(function: Callable[..., Any]) -> str:
    # Not its repr, which for a partial or a bound method has values in it.
    return str(getattr(function, "__qualname__", type(function).__name__))


@contextmanager
def _logged(access: Access, function: Callable[..., Any], names: Collection[str]) -> Iterator[None]:
    """Log the outcome of the check in the block."""
    caller = caller_of(access)
    try:
        yield
    except AccessDenied as denied:
        log_decision(caller, "Policy", REFUSED, _name_of(function), denied.code)
        raise
    log_decision(caller, "Policy", ALLOWED, _name_of(function), ", ".join(names))


def _with_check(function: F, check: Callable[..., Allowed | None], names: Sequence[str]) -> F:
    """Wrap a sync function, coroutine function or async generator so that `check` runs before each call.

    Under enforcement, a custom action that it allows stands in for `change` until the call returns.
    """

    def guard(*args: Any, **kwargs: Any) -> AbstractContextManager[None]:
        if (access := _require_access(function)) is None:
            return nullcontext()
        with _logged(access, function, names):
            allowed = check(access, *args, **kwargs)
        return nullcontext() if allowed is None else standing_in(names, allowed)

    def sync_wrapper(*args: Any, **kwargs: Any) -> Any:
        with guard(*args, **kwargs):
            return function(*args, **kwargs)

    async def async_wrapper(*args: Any, **kwargs: Any) -> Any:
        with await sync_to_async(lambda: guard(*args, **kwargs))():
            return await function(*args, **kwargs)

    async def async_generator_wrapper(*args: Any, **kwargs: Any) -> Any:
        await sync_to_async(lambda: guard(*args, **kwargs))()
        async for item in function(*args, **kwargs):
            yield item

    if inspect.isasyncgenfunction(_require_plain_function(function)):
        return _guard_of(function, async_generator_wrapper)
    return _guard_of(function, async_wrapper if iscoroutinefunction(function) else sync_wrapper)


def _rows(value: object) -> list[Model]:
    """Flatten a row, or nested collections of rows, to a list. Other values raise, rather than pass unchecked."""
    value = internals.unwrap(value)
    if value is None or isinstance(value, Model):
        return [] if value is None else [value]
    if not isinstance(value, Collection | QuerySet) or isinstance(value, str | bytes):
        raise ConfigurationError(
            f"Expected a row or a collection of rows, not {type(value).__name__}. For keys, give model=."
        )
    items = value.values() if isinstance(value, Mapping) else value
    # get_or_create() returns a boolean beside its row.
    return [row for item in items if not isinstance(item, bool) for row in _rows(item)]


def _denied_actions(access: Access, actions: list[str], rows: list[Model]) -> list[str]:
    """The actions that are denied on at least one of the rows."""
    for model in {type(row) for row in rows}:
        registry.get(model)
    return [action for action in actions if len(filter_allowed(access, rows, action)) < len(rows)]


def _require_all(access: Access, actions: list[str], rows: list[Model]) -> None:
    _deny_if_missing(access, _denied_actions(access, actions, rows), {type(row) for row in rows})


def _deny_if_missing(access: Access, missing: list[str], models: Collection[type[Model]] = ()) -> None:
    """Raise `AccessDenied` if `missing` is not empty."""
    if missing:
        raise denial_of_several(access.principal, missing, models)


@bypass.unreported
def _fetch_rows(access: Access, actions: list[str], model: Any, given: Any) -> list[Model]:
    """Load the rows for the keys in `given`; rows in it are kept. A malformed or unknown key raises a denial."""
    items = list(given) if isinstance(given, list | tuple | set | frozenset | QuerySet) else [given]
    rows = [item for item in items if isinstance(item, model)]
    stored = model._default_manager.using(router.db_for_write(model))
    try:
        keys = {model._meta.pk.to_python(item) for item in items if not isinstance(item, model)}
        found = list(stored.filter(pk__in=keys)) if keys else []
    except (ValidationError, ValueError, TypeError, OverflowError, DataError):
        keys, found = {None}, []
    if len(found) < len(keys):
        raise denial_of_several(access.principal, actions, [model], _no_such_row(model.DoesNotExist))
    return rows + found


@cache
def _no_such_row(missing: type[ObjectDoesNotExist]) -> type[AccessDenied]:
    """An exception class that is both `AccessDenied` and the model's `DoesNotExist`.

    A view answers it like any denial, so callers cannot find out which keys exist, yet code can tell it apart.
    """
    return type("NoSuchRow", (AccessDenied, missing), {})

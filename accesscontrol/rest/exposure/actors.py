"""Reads `exposed_by`, which lists the actors (kinds of caller) that may reach each operation of a view."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from inspect import getclosurevars, isfunction
from typing import Any, TypeVar

from accesscontrol import bypass
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models import Actor
from accesscontrol.models.records import primary_database
from accesscontrol.rest.operations import Operation

F = TypeVar("F", bound=Callable[..., Any])

_MARK = "_accesscontrol_exposed_by"


def exposed_by(*actors: str) -> Callable[[F], F]:
    """Expose one method of a view to these actors, whatever the view's `exposed_by` says. It fits whole views too."""
    if not all(isinstance(actor, str) for actor in actors):
        raise ConfigurationError('exposed_by() takes the slugs of actors, as in @exposed_by("staff").')

    def decorate(method: F) -> F:
        # What @api_view returns keeps its class in `cls`.
        view = getattr(method, "cls", method)
        setattr(view, "exposed_by" if isinstance(view, type) else _MARK, actors)
        return method

    return decorate


def mark_of(handler: Any) -> Any:
    """The actors that `@exposed_by` gave a handler, or None."""
    if isfunction(handler) and handler.__qualname__.startswith("api_view."):
        # @api_view hides the function in a closure.
        handler = getclosurevars(handler).nonlocals.get("func")
    return getattr(handler, _MARK, None)


def actors_of(operation: Operation) -> list[str] | None:
    """The actors that the operation is exposed to, or None if its view declares nothing."""
    for name in operation.names:
        # Base classes too, or overriding a method would hand it to the view's "*".
        for view in type(operation.view).__mro__:
            if (marked := mark_of(vars(view).get(name))) is not None:
                return list(marked)
    declared = getattr(operation.view, "exposed_by", None)
    if isinstance(declared, Mapping):
        declared = operation.entry("exposed_by", declared, ())
    if declared is None:
        return None
    return [declared] if isinstance(declared, str) else list(declared)


@bypass.unenforced
def is_exposed(access: Access, actors: Collection[str]) -> bool:
    """Whether the principal is one of these actors, or one of them is public."""
    if not actors:
        return False
    if access.principal.signed_in and not engine_of(access).actors.isdisjoint(actors):
        return True
    return Actor.objects.using(primary_database()).filter(public=True, slug__in=actors).exists()

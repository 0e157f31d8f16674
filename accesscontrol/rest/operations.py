"""Works out which operation of a DRF view a request is for, such as `retrieve`, and which action that needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.db.models import Model
from django.views import View

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy.registry import registry

#: DRF's standard operations, each with the policy action that it needs.
STANDARD = {
    "list": "list",
    "retrieve": "view",
    "create": "add",
    "update": "change",
    "partial_update": "change",
    "destroy": "delete",
}
#: What adrf calls the async handler of each.
ASYNC_HANDLERS = {name: "partial_aupdate" if name == "partial_update" else f"a{name}" for name in STANDARD}
_BY_ASYNC_HANDLER = {handler: name for name, handler in ASYNC_HANDLERS.items()}
_BY_METHOD = {"post": "create", "put": "update", "patch": "partial_update", "delete": "destroy"}
#: The name of the operation that answers OPTIONS.
METADATA = "metadata"


@dataclass(frozen=True)
class Operation:
    """One thing that a view offers: a viewset's action, or what a generic view does for one method.

    Interceptors get one, and may rely on `view`, `name`, `method` and `str()`.
    """

    view: Any
    name: str
    method: str

    @property
    def on_row(self) -> bool:
        """Whether the URL names a row."""
        view = self.view
        named = (getattr(view, "lookup_url_kwarg", None) or getattr(view, "lookup_field", "pk")) in view.kwargs
        if getattr(view, "detail", None) is not None:
            return bool(view.detail)
        return named and self.name not in ("list", "create")

    @property
    def changes(self) -> bool:
        """Whether it is a standard update or delete, whether or not the URL names the row."""
        return self.name in ("update", "partial_update", "destroy")

    def __str__(self) -> str:
        return f"{type(self.view).__name__}.{self.name}"

    @property
    def names(self) -> list[str]:
        """The keys by which a view's settings may name it, the most exact first. `update` covers a partial update."""
        names = [self.name, *(["update"] if self.name == "partial_update" else [])]
        twins = [twin for name in names if (twin := ASYNC_HANDLERS.get(name)) and hasattr(self.view, twin)]
        return [*twins[:1], names[0], *twins[1:], *names[1:], self.method.lower()]

    def entry(self, attribute: str, mapping: Mapping[str, Any], default: Any = None) -> Any:
        """Look the operation up in `mapping`, which is the view's `attribute`, falling back to "*" and `default`.

        Raises `ConfigurationError` for a key that names no operation, since a misspelt one would silently fall through.
        """
        view = self.view
        for key in mapping:
            is_generic = key == "*" or key in STANDARD or key in View.http_method_names
            if not is_generic and not hasattr(view, key):
                extra = [action.__name__ for action in getattr(view, "get_extra_actions", list)()]
                raise ConfigurationError(
                    unknown("operation", key, [*STANDARD, *extra], f"{type(view).__name__}.{attribute}")
                )
        return next((mapping[name] for name in (*self.names, "*") if name in mapping), default)

    @property
    def declared_action(self) -> str | None:
        """The action that the view's `access_actions` maps it to."""
        declared = getattr(self.view, "access_actions", {})
        return next((declared[name] for name in self.names if name in declared), None)

    def action(self, model: type[Model]) -> str:
        """The policy action that it needs. Raises `ConfigurationError` if the model's policy has no such action."""
        action = STANDARD.get(self.name, self.name) if self.declared_action is None else self.declared_action
        try:
            registry.get(model).bit(action)
        except ConfigurationError as error:
            raise ConfigurationError(
                f"{self} needs an action of its name, or one in access_actions. {error}"
            ) from error
        return action


def operation_name(view: Any, handler: str) -> str:
    """The operation that a handler of a viewset, or of a viewset class, stands for: `alist` is `list`."""
    is_async = handler in _BY_ASYNC_HANDLER and getattr(view, "view_is_async", False)
    return _BY_ASYNC_HANDLER[handler] if is_async else handler


def operation_of(view: Any, request: Any) -> Operation | None:
    """The operation that the request is for, or None if the view does not answer its method.

    `view.action` will not do, since OPTIONS tries other methods without setting it.
    """
    method = request.method.lower()
    if method not in view.http_method_names or not hasattr(view, method):
        return None
    routed = getattr(view, "action_map", None) or {}
    if method == "options" and method not in routed:
        return Operation(view, METADATA, "OPTIONS")
    method = "get" if method == "head" else method
    if method in routed:
        return Operation(view, operation_name(view, routed[method]), method.upper())
    if method != "get":
        return Operation(view, _BY_METHOD.get(method, method), method.upper())
    retrieve = Operation(view, "retrieve", "GET")
    lists, retrieves = hasattr(view, "list"), hasattr(view, "retrieve")
    # For a view that has both handlers, or neither, the URL decides.
    is_retrieve = retrieves if lists != retrieves else retrieve.on_row
    return retrieve if is_retrieve else Operation(view, "list", "GET")

"""Which operation a request is, and which policy action that needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from django.db.models import Model
from django.views import View

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy.registry import registry

STANDARD = {
    "list": "list",
    "retrieve": "view",
    "create": "add",
    "update": "change",
    "partial_update": "change",
    "destroy": "delete",
}
_BY_METHOD = {"post": "create", "put": "update", "patch": "partial_update", "delete": "destroy"}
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
        """The URL names a row."""
        view = self.view
        named = (getattr(view, "lookup_url_kwarg", None) or getattr(view, "lookup_field", "pk")) in view.kwargs
        if getattr(view, "detail", None) is not None:
            return bool(view.detail)
        return named and self.name not in ("list", "create")

    @property
    def changes(self) -> bool:
        """It is one of the standard writes to a stored row, whether or not the URL names that row."""
        return self.name in ("update", "partial_update", "destroy")

    def __str__(self) -> str:
        return f"{type(self.view).__name__}.{self.name}"

    @property
    def names(self) -> list[str]:
        """What a view may call it, the most exact first. A partial update is an update unless it is named."""
        return [self.name, *(["update"] if self.name == "partial_update" else []), self.method.lower()]

    def entry(self, attribute: str, mapping: Mapping[str, Any], default: Any = None) -> Any:
        """Its entry in a mapping on the view, or that of "*". A misspelt key would fall through, so it raises."""
        view = self.view
        for key in mapping:
            if key != "*" and key not in STANDARD and key not in View.http_method_names and not hasattr(view, key):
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
        action = STANDARD.get(self.name, self.name) if self.declared_action is None else self.declared_action
        try:
            registry.get(model).bit(action)
        except ConfigurationError as error:
            raise ConfigurationError(
                f"{self} needs an action of its name, or one in access_actions. {error}"
            ) from error
        return action


def operation_of(view: Any, request: Any) -> Operation | None:
    """None if the view does not answer the method. `view.action` will not do: OPTIONS tries methods without it."""
    method = request.method.lower()
    if method not in view.http_method_names or not hasattr(view, method):
        return None
    routed = getattr(view, "action_map", None) or {}
    if method == "options" and method not in routed:
        return Operation(view, METADATA, "OPTIONS")
    method = "get" if method == "head" else method
    if method in routed:
        return Operation(view, routed[method], method.upper())
    if method != "get":
        return Operation(view, _BY_METHOD.get(method, method), method.upper())
    one = Operation(view, "retrieve", "GET")
    lists, retrieves = hasattr(view, "list"), hasattr(view, "retrieve")
    return one if (retrieves if lists != retrieves else one.on_row) else Operation(view, "list", "GET")

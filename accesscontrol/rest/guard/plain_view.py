"""Guards a DRF view that is not generic. It declares no rows, so enforcement in the ORM does nearly all the work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.db.models import Model
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request

from accesscontrol import internals
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.writes.guard import WriteGuard, atomic_on
from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial
from accesscontrol.exceptions import AccessDenied, ConfigurationError
from accesscontrol.policy.registry import registry
from accesscontrol.rest import errors
from accesscontrol.rest.operations import METADATA, Operation, operation_of


def require_enforcement(view: Any, reason: str, otherwise: str) -> None:
    """Raise `ConfigurationError` unless enforcement is on, for a view that `HasAccess` cannot guard by itself."""
    if (entered := scope.current_scope()) is None or entered.reports_only:
        raise ConfigurationError(
            f"HasAccess cannot guard {type(view).__name__}, which {reason}, unless EnforcementMiddleware enforces the "
            f"policies. Add it to MIDDLEWARE, outside report mode, or {otherwise}."
        )


class PlainViewGuard:
    """Does for an `APIView`, an `@api_view` or a plain `ViewSet` what `ViewGuard` does for a generic view."""

    def __init__(self, view: Any, access: Access) -> None:
        require_enforcement(
            view, "is not a GenericAPIView or a GenericViewSet", "give the view permission_classes of its own"
        )
        self.view = view
        self.access = access
        self.write_guard = WriteGuard(access)

    @property
    def models(self) -> list[type[Model]]:
        """The models on whose databases a request that writes needs a transaction."""
        return [policy.model for policy in registry]

    def check_model(self, request: Request) -> None:
        """Refuse a visitor: no policy says that what this view does is public."""
        operation = operation_of(self.view, request)
        if operation is None or operation.name == METADATA:
            return
        if not (principal := self.access.principal).signed_in:
            raise errors.authentication_required()
        if principal.inactive:
            raise errors.refusal(denial(principal, "view"))

    def check_row(self, request: Request, row: Any) -> None:
        """Check a row that the view has passed to `check_object_permissions`."""
        row, operation = internals.unwrap(row), operation_of(self.view, request)
        if operation is None or not has_policy(type(row)):
            return
        if not self.access.can("view", row):
            raise errors.not_found(type(row))
        try:
            self.access.check(action := _action_on_row(operation, type(row)), row)
        except AccessDenied as denied:
            raise errors.refusal(denied) from denied
        self.write_guard.allow(row, action, deleting=operation.name == "destroy")

    def handle(self, handler: Callable[[], Any], authorized: Callable[[], None] | None = None) -> Any:
        """Run the view's handler, in a transaction if its method may write."""
        if authorized is not None:
            authorized()
        if self.view.request.method in SAFE_METHODS:
            return handler()
        with atomic_on(self.models), self.write_guard.checking([]):
            return handler()


def _action_on_row(operation: Operation, model: type[Model]) -> str:
    """A stored row is neither listed nor added, so in those operations it is a parent, and has to be visible."""
    undeclared = operation.declared_action is None and operation.name in ("list", "create", METADATA)
    return "view" if undeclared else operation.action(model)

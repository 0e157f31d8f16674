"""Runs the checks around a DRF handler, in order: signed identifier, CRUD flags, policy and interceptors.

Either permission class, `HasAccess` or `IsExposed`, installs them on the view.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from asgiref.sync import iscoroutinefunction
from rest_framework.exceptions import APIException
from rest_framework.generics import GenericAPIView
from rest_framework.permissions import SAFE_METHODS
from rest_framework.request import Request
from rest_framework.views import APIView

from accesscontrol import current, internals
from accesscontrol.conf import settings
from accesscontrol.enforcement.decision_log import ALLOWED, REFUSED, SKIPPED, caller_of, log_decision
from accesscontrol.enforcement.response_caching import make_private
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.enforcement.writes.guard import atomic_on
from accesscontrol.engine.access import access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.rest import errors
from accesscontrol.rest.exposure import crud_flags
from accesscontrol.rest.exposure.interceptors import Interceptors
from accesscontrol.rest.exposure.signed_ids import Identifiers
from accesscontrol.rest.guard.plain_view import PlainViewGuard, require_enforcement
from accesscontrol.rest.guard.view import ViewGuard, is_stock
from accesscontrol.rest.operations import METADATA, STANDARD, operation_of


class RequestChecks:
    """Wraps one request's view to run the checks around its handler, give its errors codes, and log the decision."""

    def __init__(self, view: Any, request: Request) -> None:
        self.view = view
        self.access = access(request)
        self.guard: ViewGuard | PlainViewGuard | None = None
        #: Why `IsExposed` said no. It does not raise, so that a class joined with `|` can still say yes.
        self.exposure_refusal: Exception | None = None
        self.exposed = False
        #: For the log: the step that is deciding, and whether it has yet to say that the request was allowed.
        self._step, self._log_as_allowed = "Policy", False
        self._caller = caller_of(self.access)
        keep_private(view, request)
        errors.answer_as_one_error(view)
        if self._caller is not None:
            wrap(view, "finalize_response", self._log_allowed)
        wrap(view, "handle_exception", self._handle_exception)
        wrap(view, "permission_denied", self._permission_denied)
        # The real method, since a form of the browsable API may be trying another.
        method = internals.http_request(request).method.lower()
        self._is_async = iscoroutinefunction(getattr(view, method, None))
        if method in view.http_method_names and hasattr(view, method):
            wrap(view, method, self._handle)

    def ensure_guard(self) -> ViewGuard | PlainViewGuard:
        """The view's guard. The first call installs it, and the policy is enforced from then on."""
        if self.guard is None:
            view = self.view
            if self._is_async:
                if not getattr(view, "view_is_async", False):
                    raise ConfigurationError(f"DRF cannot run the async handlers of {type(view).__name__}. Use adrf.")
                require_enforcement(view, "is async", "make its handlers sync")
            self.guard = (ViewGuard if isinstance(view, GenericAPIView) else PlainViewGuard)(view, self.access)
        return self.guard

    def _permission_denied(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self.exposure_refusal is not None:
            self._step = "Exposure"
            raise self.exposure_refusal
        return original(*args, **kwargs)

    def _handle_exception(self, original: Callable[[Exception], Any], error: Exception) -> Any:
        error = errors.translate(error)
        if self._caller is not None:
            code = errors.code_of(error)
            if code is None and self._step == "Interceptor":
                code = error.default_code.upper() if isinstance(error, APIException) else type(error).__name__
            if code is not None:
                self._log_as_allowed = False
                self._log(self._step, REFUSED, code)
        return original(error)

    def _log_allowed(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        response = original(*args, **kwargs)
        if self._log_as_allowed:
            self._log(self._allowing_step(), ALLOWED, response.status_code)
        return response

    def _allowing_step(self) -> str:
        if self.guard:
            return "Policy"
        return "Exposure" if self.exposed else "Authentication"

    def _log(self, step: str, outcome: str, detail: object) -> None:
        operation = operation_of(self.view, self.view.request) or type(self.view).__name__
        log_decision(self._caller, step, outcome, operation, detail)

    def _handle(self, handler: Callable[..., Any], request: Request, *args: Any, **kwargs: Any) -> Any:
        operation, guard = operation_of(self.view, request), self.guard
        run = partial(handler, request, *args, **kwargs)
        if operation is None or operation.name == METADATA:
            return run()

        interceptors, self._log_as_allowed = Interceptors(operation, request), True

        def authorized() -> None:
            self._run_step("Interceptor", interceptors.run, "success")

        with current.principal_from(self.access):
            if getattr(self.view, "signed_ids", False):
                model = (lambda: guard.models[0]) if guard else (lambda: self.view.get_queryset().model)
                self._run_step("Identifier", Identifiers(operation, self.access, model).check, request)
            else:
                self._run_step("Flags", crud_flags.check_own, operation, False)
            # Outside the transaction, so that what an interceptor counts is kept when the request fails.
            self._run_step("Interceptor", interceptors.run, "before_handler")
            if guard is None:
                authorized()
                return run()
            if operation.name not in STANDARD:
                return guard.handle(run, authorized)
            # These handlers authorize as they go, so `success` comes after them and before the commit.
            atomic = settings.INTERCEPTORS and (request.method not in SAFE_METHODS or not is_stock(operation))
            with atomic_on(guard.models if atomic else ()):
                response = guard.handle(run)
                authorized()
            return response

    def _run_step(self, step: str, function: Callable[..., None], *args: Any) -> None:
        """Run one step. If it raises, the log names that step."""
        self._step = step
        function(*args)
        self._step = "Policy"


def keep_private(view: APIView, request: Request) -> None:
    """Keep whatever the view answers to this request out of shared caches."""
    if first_time(view, "private"):
        internals.forbid_page_cache(request)
        wrap(view, "finalize_response", lambda original, *args, **kwargs: make_private(original(*args, **kwargs)))


def log_skipped(view: APIView, request: Request, step: str) -> None:
    """Log that a class joined with `|` has let the caller past this step."""
    # The browsable API tries other methods, for its forms.
    if request.method == internals.http_request(request).method and first_time(view, step):
        operation = operation_of(view, request) or type(view).__name__
        log_decision(caller_of(access(request)), step, SKIPPED, operation, "another permission class admits them")


def checks_of(view: Any, request: Request) -> RequestChecks:
    """The view's `RequestChecks`, which the first call installs."""
    if "_accesscontrol_checks" not in vars(view):
        view._accesscontrol_checks = RequestChecks(view, request)
    checks: RequestChecks = view._accesscontrol_checks
    return checks

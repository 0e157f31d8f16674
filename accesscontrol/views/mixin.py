"""`AccessMixin`, which a project adds to a generic view to have it guarded."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import mixins
from django.http import HttpRequest
from django.views import View

from accesscontrol.engine.access import access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.views.guard import RequestGuard

__all__ = ["AccessMixin"]


class AccessMixin(mixins.AccessMixin):
    """Guards a view's rows, forms and template by its model's policy. Put it first among the bases."""

    #: The action that the view needs, where its class does not imply the right one.
    access_action: str | None = None
    #: A named permission that it needs as well, or instead if it has no model.
    access_view: str | None = None
    #: False answers 403 for a hidden row, where the default is the 404 of a missing one.
    conceal_denied = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if View in cls.__mro__ and cls.__mro__.index(View) < cls.__mro__.index(AccessMixin):
            raise ConfigurationError(f"AccessMixin must come before the view among the bases of {cls.__name__}.")

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        view: Any = super()
        view.setup(request, *args, **kwargs)
        # The instance's methods are wrapped, so that those which a subclass overrides are guarded too.
        RequestGuard(self, access(request)).install()

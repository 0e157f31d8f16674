"""Access control for Django's generic views: `AccessMixin`, and the guards that it puts on a view."""

from accesscontrol.views.mixin import AccessMixin

__all__ = ["AccessMixin"]

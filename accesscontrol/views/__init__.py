"""Guards Django's generic views."""

from accesscontrol.views.guard import AccessMixin

__all__ = ["AccessMixin"]

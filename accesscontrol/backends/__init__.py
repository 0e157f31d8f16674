"""Authentication backends that answer `user.has_perm()` and the related methods from the policies."""

from accesscontrol.backends.access_backend import AccessBackend
from accesscontrol.backends.model_backend import AccessModelBackend

__all__ = ["AccessBackend", "AccessModelBackend"]

"""Runs a `transaction.on_commit` callback under the enforcement that applied where it was registered.

Otherwise that would depend on where the transaction happens to end: a callback could escape enforcement, or one from a
trusted receiver could be refused after its request's writes have been committed.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from accesscontrol import bypass, current
from accesscontrol.enforcement import scope
from accesscontrol.internals.hooks import intercept


def _on_commit(original: Callable[..., None], connection: Any, func: Any, *args: Any, **kwargs: Any) -> None:
    if (entered := scope.current_scope()) is None or not callable(func):
        return original(connection, func, *args, **kwargs)
    principal = None if current.is_unrestricted() else scope.principal_access()
    block = bypass.current()

    @wraps(func)
    def callback() -> Any:
        with ExitStack() as stack:
            stack.enter_context(scope.entered(entered))
            stack.enter_context(current.unrestricted() if principal is None else current.principal_from(principal))
            if block is not None:
                stack.enter_context(bypass.Block(block.mode))
            return func()

    # Without a principal, a report has nobody to be about.
    is_idle = entered.reports_only and entered.request is None and not current.has_principal()
    return original(connection, func if is_idle else callback, *args, **kwargs)


def install() -> None:
    intercept(BaseDatabaseWrapper, "on_commit", _on_commit)

"""Turns enforcement on. Its hooks go into Django on first use, so a project that never does so pays nothing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from threading import RLock
from typing import Any

from django.db.models import Model
from django.dispatch import Signal
from django.http import HttpRequest

from accesscontrol import current
from accesscontrol.conf import settings
from accesscontrol.enforcement import authentication, on_commit, report, scope
from accesscontrol.enforcement.reads import (
    hidden_fields,
    hidden_relations,
    queries,
    reporting,
    reporting_prefetches,
    row_names,
    validation,
)
from accesscontrol.enforcement.writes import hooks
from accesscontrol.engine.access import Access, access
from accesscontrol.engine.principal import realm_key
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy import constraints
from accesscontrol.policy.registry import policies_changed

#: Sent once, for the adapters to add hooks of their own.
installing = Signal()

_lock = RLock()


class _Installed:
    hooks = False
    #: How many constraints there were when fields were last made hideable. None after a policy has changed.
    constraints: int | None = None


def install() -> None:
    """Put the hooks into Django, and the descriptors on the fields that may be hidden. It can be called again."""
    if _Installed.constraints == len(constraints.constraints):
        return
    with _lock:
        if not _Installed.hooks:
            hooks.install()
            for module in (
                queries,
                reporting,
                reporting_prefetches,
                hidden_fields,
                hidden_relations,
                row_names,
                validation,
            ):
                module.install()
            authentication.install()
            on_commit.install()
            installing.send(None)
            _Installed.hooks = True
        hidden_fields.make_all_hideable()
        _Installed.constraints = len(constraints.constraints)


def _note_new_policy(**kwargs: Any) -> None:
    _Installed.constraints = None


policies_changed.connect(_note_new_policy)


def new_scope(request: HttpRequest | None = None) -> scope.Scope:
    """A scope in the mode that the `ENFORCEMENT` setting names."""
    if settings.ENFORCEMENT not in ("enforce", "report"):
        raise ConfigurationError(f'ENFORCEMENT is "enforce" or "report", not {settings.ENFORCEMENT!r}.')
    install()
    return scope.Scope(settings.ENFORCEMENT == "report" or report.is_collecting(), request)


@contextmanager
def enforced(user: Any, realm: Model | None = None, given: Mapping[str, Any] | None = None) -> Iterator[None]:
    """A `with` block in which the ORM shows only what `user` may view, and writes only what they may write.

    It takes what `access()` takes, or an `Access`, and makes that the current principal.
    """
    found = access(user.principal if isinstance(user, Access) else user, realm, given)
    with scope.entered(new_scope()), current.acting(found, None if realm is None else realm_key(realm)):
        yield

"""Report mode: says what enforcement would have hidden or refused, once for each line of the project's code."""

from __future__ import annotations

import logging
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from django.db.models import Model

from accesscontrol import bypass
from accesscontrol.enforcement import scope, tables
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.plan.nodes import TRUE

logger = logging.getLogger("accesscontrol.enforcement")

_PACKAGE = Path(__file__).resolve().parents[1]
#: By place, what has been logged by this process.
logged: dict[str, str] = {}
_copying: ContextVar[bool] = ContextVar("accesscontrol.copying", default=False)
_collected: ContextVar[dict[str, str] | None] = ContextVar("accesscontrol.findings", default=None)


@contextmanager
def collecting() -> Iterator[dict[str, str]]:
    """Yield the block's findings by place, in place of logging them."""
    findings: dict[str, str] = {}
    token = _collected.set(findings)
    try:
        yield findings
    finally:
        _collected.reset(token)


@contextmanager
def dropped_on(refusal: type[Exception]) -> Iterator[None]:
    """A block whose findings do not count if it ends in this error, by which a guard keeps back what was done."""
    if not scope.reports():
        yield
        return
    known = dict(_findings())
    try:
        with collecting() as found:
            found.update(known)
            yield
    except refusal:
        found.clear()
        raise
    finally:
        for where in (each for each in found if each not in known):
            note(where, found[where])


def is_collecting() -> bool:
    return _collected.get() is not None


def _findings() -> dict[str, str]:
    return logged if (collected := _collected.get()) is None else collected


@cache
def _is_project_file(name: str) -> bool:
    path = Path(name).resolve()
    installed = [_PACKAGE, *(Path(sysconfig.get_path(key)).resolve() for key in ("stdlib", "purelib", "platlib"))]
    elsewhere = {"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, installed))
    return not name.startswith("<") and not elsewhere


def place(about: str) -> str | None:
    """The line of the project's code that is running, or None if it has been reported.

    Where a library runs the query on its own, as when it renders a response, it is the view and what it is `about`.
    """
    frame: FrameType | None = sys._getframe(1)
    # What lies outside Django's request handler did not ask for this.
    while frame is not None and frame.f_globals.get("__name__") != "django.core.handlers.exception":
        if _is_project_file(frame.f_code.co_filename):
            found = f"{frame.f_code.co_filename}:{frame.f_lineno}"
            break
        frame = frame.f_back
    else:
        match = getattr(getattr(scope.current_scope(), "request", None), "resolver_match", None)
        found = f"{'outside any view' if match is None else f'the view {match.view_name}'} ({about})"
    return None if found in _findings() else found


def note(where: str | None, finding: str) -> None:
    """Report a finding, which names models and fields and never a value. `where` is from `place`."""
    if where is not None:
        _findings()[where] = finding
        if not is_collecting():
            logger.warning("%s: %s", where, finding, extra={"place": where, "finding": finding})


@contextmanager
def ignoring_reads() -> Iterator[None]:
    """A block that only copies attributes from one instance of a row to another."""
    token = _copying.set(True)
    try:
        yield
    finally:
        _copying.reset(token)


def field_read(row: Model, field: Any) -> None:
    """Report that an attribute is being read, if enforcement would have made it None."""
    if not scope.reports() or _copying.get() or not tables.could_hide(type(row), field):
        return
    with bypass.Block(bypass.LIBRARY):
        engine = engine_of(scope.principal_access())
        plan = engine.field_plan(type(row), "view", field.name)
        # Authentication loads the principal's own row whole.
        hidden = plan.node is not TRUE and row is not engine.principal.user and not engine.check_rows([(plan, row)])[0]
    if hidden:
        name = f"{row._meta.label}.{field.name}"
        note(place(name), f"Enforcement would hide {name}, which is read here.")

"""Marks the code that enforcement leaves alone, in whole or in part, because integrity depends on it.

That is this library's own work, authentication, uniqueness checks, and the inside of a model's `save()` and
`delete()`. It is internal: a project's own bypass is `unrestricted()`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, Literal, NamedTuple, TypeVar, cast

from asgiref.sync import iscoroutinefunction
from django.db.models import Expression

F = TypeVar("F", bound=Callable[..., Any])

#: "bulk" is `update()`, `bulk_update()` and `bulk_create()`. "account" is the delegation cap on users and groups.
WriteKind = Literal["save", "delete", "link", "bulk", "account"]


class Mode(NamedTuple):
    """What enforcement still does inside a `Block`."""

    sees_everything: bool
    checks: tuple[WriteKind, ...]


#: Our own work, authentication and uniqueness checks.
LIBRARY = Mode(True, ())
#: The inside of a model's `save()`, which has been checked as a whole.
MODEL_CODE = Mode(True, ("account",))
#: The inside of a model's `delete()`. A soft delete may cascade by hand, so further deletes are checked.
DELETING = Mode(True, ("account", "delete"))
#: Code that keeps a structure such as a tree in order around the rows that it saves and deletes.
STRUCTURE = Mode(True, ("account", "save", "delete", "link"))
#: A statement that has been checked. What it reads is still limited to what the principal may view.
CHECKED_WRITE = Mode(False, ("account",))
#: Code that has to read everything, to refuse a hidden row or to number new ones. Its writes are all checked.
LOOKING = Mode(True, ("account", "save", "delete", "link", "bulk"))
#: Enforced like any code, but left out of report mode: a guard loads rows that it then keeps back itself.
UNREPORTED = Mode(False, ("account", "save", "delete", "link", "bulk"))

_innermost: ContextVar[Block | None] = ContextVar("accesscontrol.bypass", default=None)


class Block:
    """A `with` block that runs in one of the modes. A task that outlives the block is no longer in it."""

    __slots__ = ("_token", "is_open", "mode", "on_exit", "outer")

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        #: Each takes a hidden value off an instance again.
        self.on_exit: list[Callable[[], None]] = []

    def __enter__(self) -> Block:
        self.outer, self.is_open = _innermost.get(), True
        self._token = _innermost.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        self.is_open = False
        _innermost.reset(self._token)
        while self.on_exit:
            self.on_exit.pop()()


def current() -> Block | None:
    """The innermost block that the running code is in."""
    block = _innermost.get()
    return block if block is not None and block.is_open else None


def seeing_everything() -> Block | None:
    """The innermost block, if it sees the whole database."""
    block = _innermost.get()
    return block if block is not None and block.is_open and block.mode.sees_everything else None


def still_checks(kind: WriteKind) -> bool:
    return (block := current()) is None or kind in block.mode.checks


@contextmanager
def _inside(block: Block | None) -> Iterator[None]:
    token = _innermost.set(block)
    try:
        yield
    finally:
        _innermost.reset(token)


def suspended() -> AbstractContextManager[None]:
    """A `with` block that is outside every `Block`."""
    return _inside(None)


def as_caller() -> AbstractContextManager[None]:
    """A `with` block that steps out of the innermost `Block`, to evaluate a queryset that was passed into it."""
    return _inside(None if (block := current()) is None else block.outer)


def run_inside(block: Callable[[], AbstractContextManager[Any]], function: F) -> F:
    """Wrap a function, sync or async, so that each call runs in a new `block()`."""

    def calling(*args: Any, **kwargs: Any) -> Any:
        with block():
            return function(*args, **kwargs)

    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        with block():
            return await function(*args, **kwargs)

    return cast(F, wraps(function)(awaiting if iscoroutinefunction(function) else calling))


def unenforced(function: F) -> F:
    """Decorate a function, sync or async, so that it sees the whole database and its writes are not checked."""
    return run_inside(partial(Block, LIBRARY), function)


def unreported(function: F) -> F:
    """Decorate a guard's function, which loads what it then keeps back itself, to leave it out of report mode."""

    @wraps(function)
    def calling(*args: Any, **kwargs: Any) -> Any:
        if current() is not None:
            return function(*args, **kwargs)
        with Block(UNREPORTED):
            return function(*args, **kwargs)

    return cast(F, calling)


def unenforced_around(function: F) -> F:
    """The same for a context manager's own work. The body of the `with` statement is enforced as before."""

    @wraps(function)
    @contextmanager
    def around(*args: Any, **kwargs: Any) -> Iterator[Any]:
        with ExitStack() as stack:
            manager = function(*args, **kwargs)
            value = unenforced(manager.__enter__)()
            stack.push(unenforced(manager.__exit__))
            yield value

    return cast(F, around)


class CompiledIn(Expression):
    """An expression that becomes SQL in a mode of its own, whichever mode its statement runs in."""

    def __init__(self, mode: Mode, expression: Any, output_field: Any) -> None:
        super().__init__(output_field)
        self.mode, self.expression = mode, expression

    def get_source_expressions(self) -> list[Any]:
        return [self.expression]

    def set_source_expressions(self, expressions: Sequence[Any]) -> None:
        (self.expression,) = expressions

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        with Block(self.mode):
            return compiler.compile(self.expression)

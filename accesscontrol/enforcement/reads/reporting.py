"""In report mode, runs each query a second time with enforcement, and reports it if the answer differs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.core.exceptions import EmptyResultSet
from django.db import DatabaseError, transaction

from accesscontrol import bypass, current
from accesscontrol.enforcement import report, scope, tables
from accesscontrol.enforcement.reads.queries import conditions_of
from accesscontrol.exceptions import TooManyCandidates
from accesscontrol.internals import compiler as compiling
from accesscontrol.internals.hooks import intercept_private

Original = Callable[..., Any]

#: The statement that is being sent was written by the ORM.
_from_orm: ContextVar[bool] = ContextVar("accesscontrol.from_orm", default=False)


def _execute(original: Original, compiler: Any, *args: Any, **kwargs: Any) -> Any:
    if not scope.reports():
        return original(compiler, *args, **kwargs)
    if not compiling.is_write(compiler) and not compiling.is_explain(compiler):
        compare(compiler)
    token = _from_orm.set(True)
    try:
        return original(compiler, *args, **kwargs)
    finally:
        _from_orm.reset(token)


def compare(compiler: Any) -> None:
    """Report the compiler's SELECT if enforcement would change its answer."""
    model, entered = compiling.model_of(compiler), scope.current_scope()
    label = "no model" if model is None else model._meta.label
    if entered is None or (where := report.place(label)) is None:
        return
    trial, connection = compiling.recompiled(compiler), compiler.connection
    try:
        with current.principal_from(scope.principal_access()), scope.entered(replace(entered, reports_only=False)):
            enforced = trial.as_sql()
        conditions = conditions_of(trial)
        if not conditions.root.limited:
            return
        # A hidden attribute of an instance is reported when it is read.
        compared = [
            at
            for at in range(compiling.selected_count(trial))
            if at not in {*conditions.hideable, *conditions.hideable.values()}
        ]
        # In a savepoint, so that a failure of the trial does not end the caller's transaction.
        with (
            bypass.Block(bypass.LIBRARY),
            transaction.atomic(connection.alias) if connection.in_atomic_block else nullcontext(),
        ):
            plain = compiling.recompiled(compiler).as_sql()
            columns = compared if conditions.hideable else None
            answers = [
                _answer(connection, statement, columns, compiling.is_ordered(compiler))
                for statement in (plain, enforced)
            ]
    except EmptyResultSet:
        return
    except (TooManyCandidates, DatabaseError) as error:
        return report.note(where, f"Under enforcement, a query on {label} would raise {type(error).__name__}.")
    if answers[0] != answers[1]:
        names = ", ".join(sorted(each._meta.label for each in conditions.root.limited))
        report.note(where, f"Enforcement would change the result of a query on {label}. It reads {names}.")
    return None


def _answer(connection: Any, statement: Any, columns: list[int] | None, ordered: bool) -> object:
    """A digest of the rows of a statement, which is equal for equal answers."""
    with connection.cursor() as cursor:
        cursor.execute(*statement)
        digests = [hash(repr(row if columns is None else [row[at] for at in columns])) for row in cursor]
    return digests if ordered else Counter(digests)


def _note_raw(sql: object) -> None:
    words = set(re.findall(r"[\w$-]+", sql.lower())) if isinstance(sql, str) else set()
    protected = (table for table, model in tables.models_by_table().items() if tables.is_protected(model))
    if named := ", ".join(sorted(table for table in protected if table.rpartition(".")[2].strip('"').lower() in words)):
        report.note(report.place(named), f"Raw SQL names {named}. Enforcement does not apply to it.")


def _is_link_column(sql: str) -> bool:
    named = re.fullmatch(r"\(?[\"`](.+)[\"`]\.[\"`](\w+)[\"`]\)?", sql)
    model = None if named is None else tables.models_by_table().get(named[1])
    columns = (column.column for link in (tables.links_in(model) if model else ()) for column in link.columns)
    return named is not None and named[2] in columns


def _send(original: Original, cursor: Any, sql: object, *args: Any, **kwargs: Any) -> Any:
    if scope.reports() and not _from_orm.get():
        _note_raw(sql)
    return original(cursor, sql, *args, **kwargs)


def _raw_fragment(original: Original, *args: Any, **kwargs: Any) -> Any:
    sql, params = original(*args, **kwargs)
    # That is how Django itself selects the link's key when it prefetches a many-to-many field.
    if scope.reports() and not _is_link_column(sql):
        _note_raw(sql)
    return sql, params


def _handle(original: Original, handler: Any, request: Any) -> Any:
    """Under `assert_no_leaks()`, a request is reported on whether or not the project has the middleware."""
    if not report.is_collecting():
        return original(handler, request)
    entered = scope.Scope(reports_only=True, request=request)

    async def handle_async() -> Any:
        with scope.entered(entered):
            return await original(handler, request)

    if iscoroutinefunction(original):
        return handle_async()
    with scope.entered(entered):
        return original(handler, request)


def install() -> None:
    intercept_private("handle request", _handle)
    intercept_private("handle async request", _handle)
    intercept_private("execute", _execute)
    intercept_private("execute insert", _execute)
    intercept_private("cursor", _send)
    intercept_private("raw expression", _raw_fragment)
    intercept_private("extra where", _raw_fragment)

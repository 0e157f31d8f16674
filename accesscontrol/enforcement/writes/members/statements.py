"""Has each statement judged that changes who is in a team or a tenant, or who holds a role by rule.

The statement is run in a savepoint. If it has changed any of that, it is undone, judged in the database as it was, and
run again. So nothing that it gives can count as held by the one who gives it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

from django.contrib.auth import get_user_model
from django.db import transaction
from django.db.models import Model, Q, QuerySet

from accesscontrol import bypass, current
from accesscontrol.batching import chunks
from accesscontrol.enforcement.model_fields import unique_sets
from accesscontrol.enforcement.writes.members import changes, events, watched
from accesscontrol.enforcement.writes.members.watched import Affected, Values, Written, table_of
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.member_writes import MemberChange, Writer, members_changing, running_writers
from accesscontrol.engine.write_checks import differs, stored_rows
from accesscontrol.exceptions import AccessDenied
from accesscontrol.internals import compiler as compiling
from accesscontrol.policy.lookups.paths import Field, base_field

_MAX_CREATED = 10_000

#: By user and realm: their engine at the first change of the running operation.
_first: ContextVar[dict[Any, Engine] | None] = ContextVar("accesscontrol.first_holdings", default=None)


@contextmanager
def one_operation() -> Iterator[None]:
    """A block that may take several statements, as `set()` does. What the principal held at its start still counts."""
    token = _first.set({} if (outer := _first.get()) is None else outer)
    try:
        yield
    finally:
        if outer is None:
            # For a task that outlives the block.
            (_first.get() or {}).clear()
        _first.reset(token)


def run(compiler: Any, execute: Callable[[], Any]) -> Any:
    """Run an INSERT, an UPDATE or a DELETE. Raises `AccessDenied` if it gives more than its writers may."""
    table = table_of(compiler.query.model)
    writers = [each for each in running_writers() if _answers_for(each, table)]
    if not writers or not bypass.still_checks("account"):
        return execute()
    inserted: list[Any] = []

    def execute_and_note() -> Any:
        result = execute()
        inserted[:] = compiling.inserted_keys(compiler, result)
        return result

    is_watched = bool(watched.watches_on(table))
    result = _judged(compiler, table, writers, execute_and_note, inserted) if is_watched else execute_and_note()
    for writer in writers if inserted and not table._meta.parents else ():
        writer.created.update({(table, _prepared(table, key)): None for key in inserted})
        for key in list(writer.created)[:-_MAX_CREATED] if len(writer.created) > 2 * _MAX_CREATED else ():
            del writer.created[key]
    return result


def _prepared(table: type[Model], key: Any) -> Any:
    return base_field(table._meta.pk).get_prep_value(key)


def _answers_for(writer: Writer, table: type[Model]) -> bool:
    is_own = writer.model is None or issubclass(writer.model, table)
    return is_own and (writer.is_explicit or not current.is_unrestricted())


def _judged(
    compiler: Any, table: type[Model], writers: list[Writer], execute: Callable[[], Any], inserted: list[Any]
) -> Any:
    using = compiler.connection.alias
    with transaction.atomic(using=using, savepoint=False):
        with bypass.Block(bypass.LIBRARY):
            written = _written(compiler, table, writers)
            watches = watched.watches_on(table) if written.columns else []
            comparisons = [
                changes.Comparison(watch, written, each) for watch in watches for each in watch.affected(written)
            ]
            # A new user is in no team before the statement, and has no key yet.
            for_new_users = [
                changes.Comparison(watch, written, Affected(None, set()))
                for watch in (watches if not written.old and issubclass(get_user_model(), table) else ())
                if any(read.from_user and read.column in written.columns for read in watch.reads)
            ]
            if comparisons or for_new_users:
                engines = [writer.engine() for writer in writers]
        if not comparisons and not for_new_users:
            return execute()

        def is_new(policy: Any, key: Any) -> bool:
            root = changes.root_of(policy.model)
            return (root is table and key in keys) or any((root, key) in each.created for each in writers)

        with transaction.atomic(using=using):
            result, change = execute(), MemberChange()
            tried = [_prepared(table, key) for key in inserted]
            keys, to_record = set(tried), events.MemberEvents(table, writers)
            with bypass.Block(bypass.LIBRARY):
                for comparison in for_new_users:
                    comparison.affected = Affected(None, keys or None)
                for comparison in (*comparisons, *for_new_users):
                    to_record.note(comparison.source, *comparison.add_to(change))
                changes.complete_gains(change, is_new)
            if not change:
                to_record.describe_losses()
                to_record.write({})
                return result
            transaction.set_rollback(True, using=using)
        with bypass.Block(bypass.LIBRARY):
            changes.complete_losses(change)
            for writer, engine in zip(writers, engines, strict=True):
                _judge(writer, engine, table, change, partial(_trial, using, execute))
        to_record.describe_losses()
        result = execute()
        # The database may have given the new rows other keys this time.
        to_record.write(dict(zip(tried, (_prepared(table, key) for key in inserted), strict=False)))
        return result


@contextmanager
def _trial(using: str, execute: Callable[[], Any]) -> Iterator[None]:
    with transaction.atomic(using=using):
        with bypass.as_caller():
            execute()
        yield
        transaction.set_rollback(True, using=using)


def _judge(writer: Writer, engine: Engine, table: type[Model], change: MemberChange, trial: Any) -> None:
    principal, known = engine.principal, _first.get()
    first = engine if known is None else known.setdefault((principal.user.pk, principal.realm_id), engine)
    for each in dict.fromkeys([engine, first]):
        try:
            members_changing.send(table, engine=each, change=change, trial=trial)
        except AccessDenied as error:
            refusal = error
        else:
            return
    if writer.report is None:
        raise refusal
    writer.report(refusal)


def _written(compiler: Any, table: type[Model], writers: Sequence[Writer]) -> Written:
    """Lock the rows that the statement will change, and read what the rules read of them."""
    using, columns = compiler.connection.alias, watched.columns_read(table)
    stored = stored_rows(table, using, lock=True).order_by()

    def locked(rows: QuerySet[Any]) -> list[Values]:
        return [dict(zip(columns, row, strict=True)) for row in rows.values_list(*(it.attname for it in columns))]

    def with_keys(keys: Sequence[Any]) -> list[Values]:
        return [row for batch in chunks(keys) for row in locked(stored.filter(pk__in=batch))]

    if compiling.is_insert(compiler):
        rows, overwriting = compiling.inserted_rows(compiler)
        new: list[Values] = [{column: vars(row).get(column.attname) for column in columns} for row in rows]
        batches = chunks(rows, 100) if overwriting else ()
        old = [row for batch in batches for row in locked(stored.filter(_conflicts(compiler, table, batch)))]
        if not old and issubclass(get_user_model(), table):
            # What a rule gives every new user is not the writer's doing.
            columns = [each for each in columns if any(differs(each, each.get_default(), row[each]) for row in new)]
        return Written(table, using, old, new, columns)
    given, key = compiling.assigned_values(compiler), compiling.single_key(compiler)
    if given is None:
        with bypass.as_caller():
            keys = [key] if key is not None else compiling.matched_keys(compiler)
        old = with_keys(keys)
        return Written(table, using, old, [], columns if old else [])
    if not (given := {column: value for column, value in given.items() if column in columns}):
        return Written(table, using, [], [], [])
    if key is None or any(hasattr(value, "resolve_expression") for value in given.values()):
        # In the caller's mode, the conditions and the expressions mean what they will in the statement.
        with bypass.as_caller():
            results = compiling.updated_values(compiler)
        values = {key: _by_column(given, row) for key, row in results.items()}
    else:
        values = {key: _by_column(given, {column.attname: value for column, value in given.items()})}
    values = {_prepared(table, key): row for key, row in values.items()}
    old = _known(writers, table, columns, values) or with_keys(list(values))
    edits = [(row, {**row, **values.get(_prepared(table, row[table._meta.pk]), given)}) for row in old]
    changed = [{each for each in given if differs(each, row[each], after[each])} for row, after in edits]
    edits = [edit for edit, names in zip(edits, changed, strict=True) if names]
    return Written(table, using, [row for row, _ in edits], [row for _, row in edits], set[Field]().union(*changed))


def _by_column(columns: Values, by_name: Any) -> Values:
    found = {column: by_name.get(column.attname, by_name.get(column.name)) for column in columns}
    related: list[Any] = [column for column, value in found.items() if isinstance(value, Model)]
    return found | {column: getattr(found[column], column.target_field.attname) for column in related}


def _known(writers: Sequence[Writer], table: type[Model], columns: list[Field], keys: Any) -> list[Values]:
    """The one row of a `save()`, if its checks have loaded and locked it already."""
    for row in (writer.stored() for writer in writers):
        if isinstance(row, table) and all(column.attname in vars(row) for column in columns):
            found = {column: vars(row)[column.attname] for column in columns}
            if list(keys) == [_prepared(table, found[table._meta.pk])]:
                return [found]
    return []


def _conflicts(compiler: Any, table: type[Model], rows: Sequence[Model]) -> Q:
    """A condition for at least the stored rows that an upsert of these would overwrite."""
    named = compiling.conflict_columns(compiler)
    sets: list[Any] = [named] if named else [list(map(table._meta.get_field, names)) for names in unique_sets(table)]
    matching = (
        Q(*((f"{column.attname}__in", [getattr(row, column.attname) for row in rows]) for column in columns))
        for columns in sets
    )
    return reduce(operator.or_, matching)

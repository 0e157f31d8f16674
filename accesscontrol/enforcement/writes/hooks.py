"""Hooks into every way in which the ORM writes, and hands each write to its checks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from functools import partial
from inspect import isfunction, signature
from threading import RLock
from typing import Any

from django.apps import apps
from django.core.exceptions import ObjectDoesNotExist
from django.db import IntegrityError, router
from django.db.models import Model, QuerySet
from django.db.models.signals import class_prepared, m2m_changed, post_save, pre_save
from django.dispatch import Signal

from accesscontrol import bypass, internals
from accesscontrol.enforcement import scope, tables
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads import hidden_fields, reporting
from accesscontrol.enforcement.writes import deletes, inserts, links, related_managers, saves, updates, values
from accesscontrol.enforcement.writes.guard import WriteGuard, checking_began, guard_for
from accesscontrol.enforcement.writes.members import statements
from accesscontrol.enforcement.writes.operations import Operation, is_idle, perform
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.member_writes import running_writers, watching_began
from accesscontrol.engine.write_checks import stored_row_with_same_key
from accesscontrol.internals import compiler as compiling
from accesscontrol.internals.hooks import intercept, intercept_own_delete, intercept_private

Original = Callable[..., Any]

#: Sent once, for `contrib` to add hooks for other people's packages.
installing = Signal()

_lock = RLock()
_hooked: set[type] = set()
_BULK_CREATE = signature(QuerySet.bulk_create)


def _database(row: Model, kwargs: dict[str, Any]) -> str:
    return kwargs.get("using") or router.db_for_write(type(row), instance=row)


def _save(original: Original, row: Model, *args: Any, **kwargs: Any) -> Any:
    save, model = partial(original, row, *args, **kwargs), type(row)
    has_hidden = bool(hidden_fields.hidden_names(row))
    if (is_idle() and not has_hidden) or saves.running_save(row) is not None or model._meta.apps is not apps:
        return save()
    using = _database(row, kwargs)
    # A multi-table child that has only its parent's key is still saved over that row.
    if has_hidden and row.pk is None and bypass.unenforced(stored_row_with_same_key)(row, using) is None:
        hidden_fields.reset_hidden(row)

    def as_model_code() -> Any:
        if bypass.seeing_everything() is not None and not (scope.is_enforcing() and bypass.still_checks("save")):
            return save()
        given, enforcing = set(vars(row)), scope.is_enforcing()
        with values.expressions_enforced([row]), bypass.Block(bypass.MODEL_CODE if enforcing else bypass.STRUCTURE):
            result = save()
        if enforcing:
            values.forget_what_model_code_loaded(row, given)
        return result

    def checks_for(guard: WriteGuard) -> Operation | None:
        if guard.checks(model) and bypass.still_checks("save"):
            return saves.Save(guard, row, using, kwargs.get("update_fields"), bool(kwargs.get("raw")))
        return inserts.LinkSave(guard, row, using) if links.checked_links(guard, model) else None

    is_link = bool(tables.links_in(model)) and not has_policy(model)
    return perform("save", model, using, checks_for, as_model_code if is_link else save, as_model_code, [row])


def _before_save(instance: Model, using: str, update_fields: Any, **kwargs: Any) -> None:
    if (running := saves.running_save(instance)) is not None:
        running.before_write(using, update_fields)


def _after_save(instance: Model, created: bool = False, **kwargs: Any) -> None:
    if (running := saves.running_save(instance)) is not None:
        running.after_write(created)


def _delete(original: Original, row: Model, *args: Any, **kwargs: Any) -> Any:
    delete, model = partial(original, row, *args, **kwargs), type(row)
    if (is_idle() and not hidden_fields.hidden_names(row)) or row.pk is None or model._meta.apps is not apps:
        return delete()
    using = args[0] if args and isinstance(args[0], str) else _database(row, kwargs)
    overridden = original is not Model.delete.__wrapped__  # type: ignore[attr-defined]  # set by `intercept`
    # A model's own `delete()` may take other arguments. It ends in Django's, which comes here again.
    keep_parents = not overridden and bool(args[1] if len(args) > 1 else kwargs.get("keep_parents"))

    def checks_for(guard: WriteGuard) -> Operation | None:
        if not deletes.concerns(guard, model):
            return None
        return deletes.InstanceDelete(guard, row, using, overridden, keep_parents)

    return perform("delete", model, using, checks_for, delete, partial(_while_deleting, delete))


def _while_deleting(delete: Callable[[], Any]) -> Any:
    with bypass.Block(bypass.DELETING) if bypass.still_checks("delete") and not is_idle() else nullcontext():
        return delete()


def _is_skipped(queryset: QuerySet[Any]) -> bool:
    """Django's own error is the answer to a write on a slice or a union."""
    return is_idle() or queryset.model._meta.apps is not apps or not internals.can_be_filtered(queryset)


def _report_skipped_rows(queryset: QuerySet[Any], using: str) -> None:
    if scope.reports():
        reporting.compare(internals.matching_keys(queryset).query.get_compiler(using))


def _delete_rows(original: Original, queryset: Any, /, *args: Any, **kwargs: Any) -> Any:
    def delete(rows: Any) -> Any:
        return original(rows, *args, **kwargs)

    if not isinstance(queryset, QuerySet) or _is_skipped(queryset) or not internals.can_be_deleted(queryset):
        return delete(queryset)
    overridden = original is not QuerySet.delete.__wrapped__  # type: ignore[attr-defined]  # set by `intercept`
    using, model = internals.write_database(queryset), queryset.model
    _report_skipped_rows(queryset, using)

    def checks_for(guard: WriteGuard) -> Operation | None:
        # Its receivers must see the whole database while its filters must not, unless it has none of the first.
        needs_keys = scope.hides() and (overridden or not internals.is_single_statement_delete(queryset, using))
        is_checked = needs_keys or deletes.concerns(guard, model)
        return deletes.QuerysetDelete(guard, queryset, using, overridden) if is_checked else None

    return perform("delete", model, using, checks_for, delete, partial(delete, queryset))


def _update(original: Original, queryset: QuerySet[Any], /, **given: Any) -> Any:
    if _is_skipped(queryset) or not given:
        return original(queryset, **given)
    using, model = internals.write_database(queryset), queryset.model
    _report_skipped_rows(queryset, using)

    def checks_for(guard: WriteGuard) -> Operation | None:
        return updates.Update(guard, queryset, using, given) if updates.concerns(guard, model) else None

    count = perform("bulk", model, using, checks_for, partial(original, **given), partial(original, queryset, **given))
    internals.forget_results(queryset)
    return count


def _bulk_update(
    original: Original, queryset: QuerySet[Any], objs: Iterable[Model], fields: Any, batch_size: int | None = None
) -> Any:
    rows, model = tuple(objs), queryset.model
    names = list(fields or ())
    if not rows or (is_idle() and not any(map(hidden_fields.hidden_names, rows))) or model._meta.apps is not apps:
        return original(queryset, rows, names, batch_size)
    # For Django's own errors about the arguments.
    original(queryset, [row for row in rows if row.pk is None], names, batch_size)
    using, columns = internals.write_database(queryset), [model._meta.get_field(name) for name in names]
    if scope.reports():
        _report_skipped_rows(values.only_keys(queryset, [row.pk for row in rows]), using)

    def update(chosen: Iterable[Model]) -> Any:
        return original(queryset, chosen, names, batch_size)

    def unchecked() -> Any:
        with updates.keeping_hidden(rows, columns):
            return update(rows)

    def checks_for(guard: WriteGuard) -> Operation | None:
        return updates.BulkUpdate(guard, queryset, using, rows, columns) if updates.concerns(guard, model) else None

    return perform("bulk", model, using, checks_for, update, unchecked, rows)


def _bulk_create(original: Original, queryset: QuerySet[Any], *args: Any, **kwargs: Any) -> Any:
    options = dict(_BULK_CREATE.bind(queryset, *args, **kwargs).arguments)
    del options["self"]
    rows, model = list(options.pop("objs")), queryset.model

    def insert(chosen: Iterable[Model], **changed: Any) -> Any:
        return original(queryset, chosen, **options | changed)

    has_hidden = [row for row in rows if isinstance(row, Model) and hidden_fields.hidden_names(row)]
    if not rows or (is_idle() and not has_hidden) or model._meta.apps is not apps:
        return insert(rows)
    for row in has_hidden:
        if row.pk is None:
            hidden_fields.reset_hidden(row)
    using = internals.write_database(queryset)

    def unchecked() -> Any:
        with ExitStack() as stack:
            if bypass.seeing_everything() is None:
                stack.enter_context(values.expressions_enforced(rows))
                stack.enter_context(bypass.Block(bypass.MODEL_CODE))
            return insert(rows)

    def checks_for(guard: WriteGuard) -> Operation | None:
        return inserts.BulkCreate(guard, model, using, rows, options) if updates.concerns(guard, model) else None

    return perform("bulk", model, using, checks_for, insert, unchecked)


def _get_or_create(original: Original, queryset: QuerySet[Any], /, defaults: Any = None, **lookups: Any) -> Any:
    """A hidden row is not found, and a unique column may then keep it from being created. That is a refusal."""
    try:
        return original(queryset, defaults, **lookups)
    except IntegrityError:
        stored = queryset.using(internals.write_database(queryset))
        if scope.hides() and bypass.unenforced(stored.filter(**lookups).exists)():
            raise denial(scope.principal_access().principal, "add", model=queryset.model) from None
        raise


def _refresh(original: Original, row: Model, *args: Any, **kwargs: Any) -> Any:
    """Whoever has just created a row may load it again, even if they may only add and not view."""
    try:
        return original(row, *args, **kwargs)
    except ObjectDoesNotExist:
        guard = guard_for("save") if scope.hides() and has_policy(type(row)) else None
        if guard is None or not guard.created(row):
            raise
    bypass.unenforced(original)(row, *args, **kwargs)
    values.hide_results(guard.access, [row], [{}])
    return internals.forget_relations(row)


def _execute(inserting: bool, original: Original, compiler: Any, *args: Any, **kwargs: Any) -> Any:
    """See each INSERT, UPDATE and DELETE. One that has come past all the hooks above cannot be checked."""
    if compiling.is_write(compiler) and (guard := guard_for("account")) is not None:
        unchecked = guard.enforcing and bypass.still_checks("bulk") and tables.is_protected(compiler.query.model)
        principal = guard.access.principal
        if unchecked and not (principal.bypasses_all() and principal.realm_id is None):
            raise denial(principal, "add" if inserting else "change")
        guard.accounts.before_statement(compiler, inserting)
    if running_writers() and compiling.is_write(compiler):
        return statements.run(compiler, partial(original, compiler, *args, **kwargs))
    return original(compiler, *args, **kwargs)


def _links_changed(send: Original, sender: type[Model], **named: Any) -> Any:
    """Receivers of `m2m_changed` keep totals and history, as those of a save do."""
    with bypass.Block(bypass.MODEL_CODE) if scope.hides() else nullcontext():
        return send(sender, **named)


def _hook_model(sender: type[Model], **kwargs: Any) -> None:
    """Hook each `save` and `delete` among the model's bases, since the outermost comes before Django's own."""
    for base in sender.__mro__ if sender._meta.apps is apps else ():
        if base not in _hooked:
            _hooked.add(base)
            for name, around in (("save", _save), ("save_base", _save), ("delete", _delete)):
                if isfunction(vars(base).get(name)):
                    intercept(base, name, _only_for_models(around) if not issubclass(base, Model) else around)


def _hook_queryset(kind: Any) -> None:
    """The same for each `delete` of a queryset class and its subclasses, which may be a soft one or mend a tree."""
    for base in kind.__mro__:
        if base not in _hooked:
            _hooked.add(base)
            if isfunction(vars(base).get("delete")):
                intercept(base, "delete", _delete_rows)
    for subclass in kind.__subclasses__():
        _hook_queryset(subclass)


def _only_for_models(around: Original) -> Original:
    """A plain mixin may also be a base of other classes."""
    return lambda original, row, *args, **kwargs: (
        around(original, row, *args, **kwargs) if isinstance(row, Model) else original(row, *args, **kwargs)
    )


def install(**kwargs: Any) -> None:
    """Put the hooks into Django. It can be called again."""
    with _lock:
        if _hooked:
            return
        for model in apps.get_models(include_auto_created=True):
            _hook_model(model)
        class_prepared.connect(_hook_model)
        pre_save.connect(_before_save)
        post_save.connect(_after_save)
        _hook_queryset(QuerySet)
        QuerySet.__init_subclass__ = classmethod(_hook_queryset)  # type: ignore[assignment,method-assign]  # it has no hook
        intercept(Model, "refresh_from_db", _refresh)
        intercept(QuerySet, "get_or_create", _get_or_create)
        intercept(QuerySet, "update", _update)
        intercept(QuerySet, "bulk_update", _bulk_update)
        intercept(QuerySet, "bulk_create", _bulk_create)
        intercept_private("execute", partial(_execute, False))
        intercept_own_delete(partial(_execute, False))
        intercept_private("execute insert", partial(_execute, True))
        m2m_changed.send = partial(_links_changed, m2m_changed.send)  # type: ignore[method-assign]  # it has no hook
        related_managers.install()
        installing.send(None)


def connect() -> None:
    """Install the hooks when a guard first checks a write."""
    checking_began.connect(install)
    watching_began.connect(install)

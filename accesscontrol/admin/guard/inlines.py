"""Checks what an inline saves. That is done by its parent's admin, which need not have the mixin."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any

from django.contrib import messages
from django.db import router
from django.http import HttpResponseRedirect

from accesscontrol import current, internals
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import role_inclusion
from accesscontrol.models import Role
from accesscontrol.trail import saves

_WATCH = "_accesscontrol_watch"
#: Marks the formsets of guarded inlines.
GUARDED = "_accesscontrol_guarded"

_arming = Lock()


def guard_saving(parent: Any) -> None:
    with _arming:
        if first_time(parent, "inlines"):
            wrap(parent, "save_formset", _save_formset)
            wrap(parent, "changelist_view", partial(_invalid_in_message, parent))
            if not hasattr(parent, "_refused_in_form"):
                wrap(parent, "changeform_view", partial(_invalid_in_message, parent))


def _invalid_in_message(admin: Any, view: Callable[..., Any], request: Any, *args: Any, **kwargs: Any) -> Any:
    """Some input, such as a cycle of roles, is found invalid only as it is saved. The view has rolled back by now."""
    try:
        return view(request, *args, **kwargs)
    except InvalidInput as refusal:
        if request.method != "POST":
            raise
        internals.drop_queued_messages(request)
        admin.message_user(request, str(refusal), messages.ERROR)
        return HttpResponseRedirect(request.get_full_path())


def _save_formset(original: Callable[..., Any], request: Any, form: Any, formset: Any, change: bool) -> Any:
    if not hasattr(formset, GUARDED):
        return original(request, form, formset, change)
    write_guard, model = write_guard_of(request), formset.model
    with current.principal_from(request), write_guard.checking([model], atomic=[model]):
        if not model._meta.auto_created:
            return original(request, form, formset, change)
        _check_links(write_guard, formset)
        with saves.saving_links(model, [each.instance for each in formset.forms]):
            result = original(request, form, formset, change)
        if model is Role.includes.through:
            # Afterwards, since links that are each harmless can close a cycle together.
            for link in (each.instance for each in formset.forms if _is_written(formset, each)):
                role_inclusion.require_acyclic([link.from_role_id], [link.to_role_id])
        return result


def _is_written(formset: Any, form: Any) -> bool:
    return bool(form.has_changed() and form not in formset.deleted_forms)


def declared_link(through: Any) -> Any:
    return next(
        field for field in through._meta.auto_created._meta.many_to_many if field.remote_field.through is through
    )


def write_guard_of(request: Any) -> WriteGuard:
    if not hasattr(request, _WATCH):
        setattr(request, _WATCH, WriteGuard(access(request)))
    write_guard: WriteGuard = getattr(request, _WATCH)
    return write_guard


def _check_links(write_guard: WriteGuard, formset: Any) -> None:
    """An inline over a many-to-many table saves its rows directly, so no signal tells of the change."""
    link = declared_link(formset.model)
    near, far = link.m2m_field_name(), link.m2m_reverse_field_name()
    for form in formset.forms:
        deleted = form in formset.deleted_forms
        if not deleted and not form.has_changed():
            continue
        stored = (
            formset.model._base_manager.using(router.db_for_write(formset.model)).filter(pk=form.instance.pk).first()
        )
        setattr(form.instance, formset.fk.name, formset.instance)
        for row, adding in [(stored, False), (None if deleted else form.instance, True)]:
            if row is not None:
                write_guard.check_links(getattr(row, near), link, [getattr(row, far)], adding)

"""Checks the rows that a guarded inline saves. The parent's admin does the saving, and need not have the mixin."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any

from django.contrib import messages
from django.contrib.admin import ModelAdmin
from django.forms import BaseForm
from django.http import HttpRequest, HttpResponseRedirect

from accesscontrol import bypass, current, internals
from accesscontrol.enforcement.wrapping import first_time, wrap
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import role_inclusion
from accesscontrol.models import Role
from accesscontrol.trail import saves

_WRITE_GUARD = "_accesscontrol_write_guard"
#: Marks the formsets of guarded inlines.
GUARDED = "_accesscontrol_guarded"

_wrapping_lock = Lock()


def guard_saving(parent: ModelAdmin[Any]) -> None:
    """Wrap a ModelAdmin, once, so that it checks what its guarded inlines save and reports `InvalidInput`."""
    with _wrapping_lock:
        if first_time(parent, "inlines"):
            wrap(parent, "save_formset", _save_formset)
            wrap(parent, "changelist_view", partial(_report_invalid_input, parent))
            # A `ManagingAdmin` shows the error in the form instead.
            if not hasattr(parent, "_show_refusal_in_form"):
                wrap(parent, "changeform_view", partial(_report_invalid_input, parent))


def _report_invalid_input(
    admin: ModelAdmin[Any], view: Callable[..., Any], request: HttpRequest, *args: Any, **kwargs: Any
) -> Any:
    """Wraps an admin view, so that `InvalidInput` from a POST reloads the page with an error message.

    Some input, such as a cycle of roles, is found invalid only as it is saved. The view has rolled back by then.
    """
    try:
        return view(request, *args, **kwargs)
    except InvalidInput as refusal:
        if request.method != "POST":
            raise
        internals.drop_queued_messages(request)
        admin.message_user(request, str(refusal), messages.ERROR)
        return HttpResponseRedirect(request.get_full_path())


def _save_formset(original: Callable[..., Any], request: HttpRequest, form: Any, formset: Any, change: bool) -> Any:
    if not hasattr(formset, GUARDED):
        return original(request, form, formset, change)
    write_guard, model = write_guard_of(request), formset.model
    with current.principal_from(request), write_guard.checking([model], atomic=[model]):
        if not model._meta.auto_created:
            return original(request, form, formset, change)
        with bypass.unenforced_around(saves.saving_links)(model, [each.instance for each in formset.forms]):
            result = original(request, form, formset, change)
        if model is Role.includes.through:
            # Afterwards, since links that are each harmless can close a cycle together.
            for link in (each.instance for each in formset.forms if _is_written(formset, each)):
                bypass.unenforced(role_inclusion.require_includable)([link.from_role_id], [link.to_role_id])
        return result


def _is_written(formset: Any, form: BaseForm) -> bool:
    return bool(form.has_changed() and form not in formset.deleted_forms)


def many_to_many_field(through: Any) -> Any:
    """The `ManyToManyField` for which Django created this through model."""
    return next(
        field for field in through._meta.auto_created._meta.many_to_many if field.remote_field.through is through
    )


def write_guard_of(request: HttpRequest) -> WriteGuard:
    """The request's `WriteGuard`, which is made on first use."""
    if not hasattr(request, _WRITE_GUARD):
        setattr(request, _WRITE_GUARD, WriteGuard(access(request)))
    write_guard: WriteGuard = getattr(request, _WRITE_GUARD)
    return write_guard

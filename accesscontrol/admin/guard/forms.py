"""Guards the admin's forms and formsets. It adds read-only rows, raw-id labels and delete errors to `guard_form`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from django import forms
from django.contrib.admin.widgets import ForeignKeyRawIdWidget
from django.core.exceptions import ValidationError
from django.forms.models import InlineForeignKeyField

from accesscontrol import bypass
from accesscontrol.admin.guard.delete_confirmation import check_inline
from accesscontrol.admin.guard.disabled_account_inputs import guard_account_form
from accesscontrol.enforcement.inputs.forms import guard_form, is_changed, is_sent
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.visibility import viewable
from accesscontrol.enforcement.wrapping import first_time, subclass, wrap
from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial

_STORED_ROW = "_accesscontrol_stored"


def guarded_form(declared: Any, access: Access, left_out: Collection[str] = ()) -> Any:
    """A subclass of a form class, for one request, whose instances are guarded. A factory function is wrapped.

    `left_out` names the fields that the page's layout does not show.
    """

    def build(*args: Any, **kwargs: Any) -> Any:
        return _guard_instance(declared(*args, **kwargs), access, left_out)

    def new(cls: Any, *args: Any, **kwargs: Any) -> Any:
        # A usual way to pass a form the request is a __new__ that returns an instance of another class.
        if declared.__new__ is object.__new__:
            return object.__new__(cls)
        form = declared.__new__(cls, *args, **kwargs)
        return form if isinstance(form, cls) else _guard_instance(form, access, left_out)

    def init(form: Any, *args: Any, **kwargs: Any) -> None:
        declared.__init__(form, *args, **kwargs)
        _guard_instance(form, access, left_out)

    if not isinstance(declared, type):
        return bypass.unreported(build)
    return subclass(declared, __new__=bypass.unreported(new), __init__=bypass.unreported(init))


def guarded_formset(declared: Any, access: Access, left_out: Collection[str] = ()) -> Any:
    """A subclass of a formset class, for one request, that guards its forms and accepts only its own rows' keys."""

    def add_fields(formset: Any, form: Any, index: int | None) -> None:
        declared.add_fields(formset, form, index)
        key = form.fields.get(formset.model._meta.pk.name)
        unlisted_row = form.is_bound and form.instance._state.adding and index in range(formset.initial_form_count())
        if unlisted_row and hasattr(key, "queryset"):
            # The posted key is not among the formset's rows. Django would accept it if the row exists anywhere.
            key.queryset = key.queryset.none()

    return subclass(declared, form=guarded_form(declared.form, access, left_out), add_fields=add_fields)


def displayed_row(form: Any) -> Any:
    """The form's row as it was before validation, since posted values must not decide which fields are shown."""
    return getattr(form, _STORED_ROW, form.instance)


def _guard_instance(form: Any, access: Access, left_out: Collection[str]) -> Any:
    if not first_time(form, "admin form"):
        return form
    guard_form(form, access, keep_hidden=True, left_out=left_out)
    guard_account_form(form, access)
    form.full_clean = bypass.unreported(form.full_clean)
    row = form.instance
    if form.is_bound and not row._state.adding:
        setattr(form, _STORED_ROW, copy.copy(row))
    if has_policy(type(row)) and not row._state.adding and not access.can("change", row):
        _make_read_only(form, access)
    for field in form.fields.values():
        if isinstance(field.widget, ForeignKeyRawIdWidget):
            wrap(field.widget, "label_and_url_for_value", partial(_raw_label, access, field.widget))
    if hasattr(form, "hand_clean_DELETE"):
        wrap(form, "hand_clean_DELETE", check_inline)
    return form


def _make_read_only(form: forms.BaseForm, access: Access) -> None:
    """Disable the form of a view-only row among editable ones, as in an inline or with `list_editable`.

    Raises `AccessDenied` if a change to the row was posted.
    """
    own = [name for name, field in form.fields.items() if not isinstance(field, InlineForeignKeyField)]
    editable = [name for name in own if not isinstance(form.fields[name].widget, forms.HiddenInput)]
    if any(is_sent(form, name) and is_changed(form, name) for name in editable):
        raise denial(access.principal, "change")
    for name in editable:
        form.fields[name].disabled, form.fields[name].required = True, False


def _raw_label(access: Access, widget: ForeignKeyRawIdWidget, original: Callable[[Any], Any], value: Any) -> Any:
    """The label and URL beside a raw-id input, which are blank unless the row is visible."""
    try:
        rows = widget.rel.model._default_manager.filter(**{widget.rel.get_related_field().name: value})
        visible = viewable(access, rows).exists()
    except (ValidationError, ValueError, TypeError, OverflowError):
        visible = False
    return original(value) if visible else ("", "")

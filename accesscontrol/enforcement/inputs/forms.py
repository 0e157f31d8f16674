"""Applies the policy to a Django form or formset: which fields it shows and accepts, and which choices it offers.

`rest.guard.serializer_input` does the same for a serializer.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

from django import forms
from django.db.models import Model, QuerySet
from django.forms.models import InlineForeignKeyField
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.inputs.field_permissions import (
    FieldPermissions,
    hidden_links,
    needs_value,
    values_to_keep,
)
from accesscontrol.enforcement.inputs.generic_keys import unknown_targets
from accesscontrol.enforcement.model_fields import attributes, back_field, has_policy
from accesscontrol.enforcement.reads.row_proxies import keep_allowed
from accesscontrol.enforcement.reads.visibility import Visibility, viewable
from accesscontrol.enforcement.wrapping import first_time, subclass, wrap
from accesscontrol.engine.access import Access, ignore_edits
from accesscontrol.engine.denial_messages import denial


def scope_choices(field: Any, access: Access) -> None:
    """Limit a form field's queryset to what the principal may view, so that a hidden row fails like a missing one."""
    if isinstance(getattr(field, "queryset", None), QuerySet):
        key = getattr(field, "to_field_name", None)
        field.queryset = viewable(access, field.queryset, None if key == "pk" else key)
        if has_policy(field.queryset.model) and isinstance(getattr(field, "choices", None), list):
            _scope_listed_choices(field, access, key or "pk")


@bypass.unenforced
def _scope_listed_choices(field: Any, access: Access, key: str) -> None:
    """Take hidden rows out of choices that the form's code has listed, and that therefore ignore the queryset."""
    rows = field.queryset.model._base_manager.all()
    visible = viewable(access, rows, None if key == "pk" else key).values_list(key, flat=True)
    hidden = set(map(str, rows.values_list(key, flat=True))) - set(map(str, visible))

    def kept(choices: Any) -> list[Any]:
        found = [(value, kept(label) if isinstance(label, list) else label) for value, label in choices]
        return [
            (value, label) for value, label in found if (label if isinstance(label, list) else str(value) not in hidden)
        ]

    if (choices := kept(field.choices)) != field.choices:
        field.choices = choices


@bypass.unreported
def guard_form(form: Any, access: Access, keep_hidden: bool = False, left_out: Collection[str] = ()) -> Any:
    """Limit a form's or formset's choices, and disable the fields that may not be changed. Returns the same object.

    A hidden field is taken out, or with `keep_hidden` left empty and disabled, for a layout that names it. The fields
    in `left_out` are those that the layout lacks: they are taken out, and what is sent for them is ignored.

    Raises `AccessDenied` if the data has a value for a hidden field, or a new value for a disabled one.
    """
    if not first_time(form, "form"):
        return form
    if isinstance(form, forms.BaseFormSet):
        return _guard_formset(form, access, keep_hidden)
    for field in form.fields.values():
        scope_choices(field, access)
        if isinstance(field, forms.ModelMultipleChoiceField):
            wrap(field, "clean", partial(_clean_multiple_choice, field))
    if not isinstance(form, forms.BaseModelForm):
        return form
    ignore_edits(access, form.instance)
    row = None if form.instance._state.adding else form.instance
    model: Any = form.instance.__class__
    # The fields that will not be written, each with whether it may be viewed.
    locked: dict[str, bool] = {}
    refused = []
    for name, field in list(form.fields.items()):
        column = attributes(model).get(name)
        if column is None and row is not None:
            _keep_hidden_initial(form, name, access)
        if column is None or isinstance(field, InlineForeignKeyField):
            continue
        if name in left_out:
            locked[name] = False
            _lock(form, name, viewable=False, keep=False)
            continue
        if row is not None and isinstance(field, forms.ModelChoiceField):
            if hidden := hidden_links(access, row, name):
                _keep_hidden_links(form, name, hidden, values_to_keep(row, name, hidden))
        elif row is not None and column.many_to_many and isinstance(form.initial.get(name), list):
            # A field that spells its rows out, as tags are. The write guard keeps the hidden links.
            form.initial[name] = Visibility(access).only_visible(form.initial[name])
        if not has_policy(model) or back_field(column):
            continue
        permissions = FieldPermissions(access, model, column, row, creating=row is None)
        if _is_editable(permissions):
            continue
        if row is None and needs_value(column):
            continue
        locked[name] = permissions.viewable
        if is_sent(form, name) and (not permissions.viewable or is_changed(form, name)):
            refused.append(name)
        _lock(form, name, permissions.viewable, keep_hidden)
    if refused:
        raise denial(access.principal, "add" if row is None else "change", refused)
    wrap(form, "clean", partial(_clean_generic_keys, form, access))
    wrap(form, "clean", partial(_clean, form, locked))
    wrap(form, "full_clean", partial(_full_clean, form, locked))
    return form


def _is_editable(permissions: FieldPermissions) -> bool:
    if not permissions.needs_checks:
        return True
    if permissions.row is None:
        return permissions.may_send
    return permissions.surely_writable and permissions.viewable


def _clean_multiple_choice(field: forms.Field, original: Callable[[Any], Any], value: Any) -> Any:
    try:
        return original(value)
    except OverflowError as error:
        # SQLite's answer to a huge number among the keys.
        raise forms.ValidationError(field.error_messages["invalid_list"], "invalid_list") from error


def _guard_formset(formset: Any, access: Access, keep_hidden: bool) -> Any:
    def add_fields(original: Callable[..., Any], form: forms.BaseForm, index: int | None) -> None:
        original(form, index)
        guard_form(form, access, keep_hidden)

    if isinstance(formset, forms.BaseModelFormSet) and formset.model is not None:
        rows = formset.model._default_manager.all() if formset.queryset is None else formset.queryset
        formset.queryset = viewable(access, rows)
        # The formset may have loaded its rows already, or have a get_queryset of its own.
        visibility = Visibility(access)
        wrap(formset, "get_queryset", cache(lambda load: keep_allowed(visibility, load(), "view")))
        _drop_hidden_forms(formset, visibility)
    if scope.reports():
        formset.form = subclass(formset.form, __init__=bypass.unreported(formset.form.__init__))
    wrap(formset, "add_fields", add_fields)
    for form in vars(formset).get("forms", ()):
        guard_form(form, access, keep_hidden)
    return formset


def _drop_hidden_forms(formset: Any, visibility: Visibility) -> None:
    """Take hidden rows out of the forms that were built before the formset was guarded.

    What the view did to the other forms stays.
    """
    built = vars(formset).get("forms", [])
    stored = [form for form in built if not form.instance._state.adding]
    visibility.check_in_bulk(form.instance for form in stored)
    hidden = [form for form in stored if not visibility.can_view(form.instance)]
    if formset.is_bound:
        for form in hidden:
            # Treat it like a form whose key no row has.
            form.instance, form.initial = formset.model(), {}
        return
    vars(formset).pop("management_form", None)
    built[:] = [form for form in built if form not in hidden]
    for index, form in enumerate(built if hidden else ()):
        form.prefix = formset.add_prefix(index)
        for bound in form:
            bound.html_name = form.add_prefix(bound.name)
            bound.html_initial_name = form.add_initial_prefix(bound.name)
            bound.html_initial_id = form.add_initial_prefix(bound.auto_id)


def is_sent(form: forms.BaseForm, name: str) -> bool:
    """Whether the submitted data has a key for this field.

    The widget cannot tell, since it takes an absent checkbox or list for an empty one.
    """
    key = form.add_prefix(name)
    parts = getattr(form.fields[name].widget, "widgets_names", [""])
    return any(f"{key}{part}" in sent for sent in (form.data, form.files) for part in parts)


def is_changed(form: forms.BaseForm, name: str) -> bool:
    """Whether the submitted value differs from the field's initial one. It does not validate the form."""
    field = form.fields[name]
    sent = field.widget.value_from_datadict(form.data, form.files, form.add_prefix(name))
    return bool(field.has_changed(form.get_initial_for_field(field, name), sent))


def _lock(form: forms.BaseForm, name: str, viewable: bool, keep: bool) -> None:
    """Disable a field. One that may not be viewed is emptied too and, without `keep`, taken out of the form."""
    field = form.fields[name]
    field.disabled, field.required = True, False
    if not viewable:
        form.initial[name] = field.initial = None
        if not keep:
            del form.fields[name]


def _clean(form: forms.BaseModelForm[Model], locked: dict[str, bool], original: Callable[[], Any]) -> Any:
    """Run the form's `clean()`, and then drop the locked fields so that they are not written.

    A value that has been through a widget may differ from the stored one.
    """
    # The form's own clean() counts on every field that it declares.
    form.cleaned_data.update({name: _stored_value(form.instance, name) for name in locked})
    returned = original()
    for cleaned in (form.cleaned_data, returned or {}):
        for name in locked:
            cleaned.pop(name, None)
    return returned


def _clean_generic_keys(form: forms.BaseModelForm[Model], access: Access, original: Callable[[], Any]) -> Any:
    """Refuse a generic foreign key to a hidden or missing row, before the form's `clean()` can tell the two apart."""
    values = {name: value for name, value in form.cleaned_data.items() if name in form.fields}
    for name, _key in list(unknown_targets(access, form.instance.__class__, form.instance, values)):
        message = forms.ModelChoiceField.default_error_messages["invalid_choice"]
        form.add_error(name, forms.ValidationError(message, "invalid_choice"))
    return original()


def _full_clean(form: forms.BaseModelForm[Model], locked: dict[str, bool], original: Callable[[], None]) -> None:
    original()
    if form.is_bound and locked:
        form.cleaned_data = _CleanedData(form.cleaned_data, form.instance, locked)


class _CleanedData(dict[str, Any]):
    """A `cleaned_data` that answers for a locked field by name, but does not list it.

    Code that copies every value therefore leaves the field alone.
    """

    def __init__(self, values: dict[str, Any], row: Model, locked: dict[str, bool]) -> None:
        super().__init__(values)
        self._row, self._locked = row, locked

    def __missing__(self, name: str) -> Any:
        return _stored_value(self._row, name) if self._locked[name] else ""


@bypass.unreported
def _stored_value(row: Model, name: str) -> Any:
    field = attributes(row.__class__)[name]
    if field.many_to_many:
        return field.related_model._base_manager.none() if row._state.adding else getattr(row, name).all()
    return getattr(row, name, None)


def _keep_hidden_initial(form: Any, name: str, access: Access) -> None:
    """Keep the hidden row that a choice of the form's own starts from, such as a node's neighbour in a tree."""
    chosen = form.initial.get(name)
    is_one_row = isinstance(chosen, Model) and not isinstance(form.fields[name], forms.ModelMultipleChoiceField)
    if is_one_row and isinstance(form.fields[name], forms.ModelChoiceField) and not Visibility(access).can_view(chosen):
        _keep_hidden_links(form, name, [chosen], [chosen])


def _keep_hidden_links(form: Any, name: str, hidden: list[Model], kept: list[Model]) -> None:
    """Make a choice field neither show nor unlink the hidden rows that it links to now. It cleans to those `kept`."""
    field = form.fields[name]
    field.required = False
    if isinstance(field, forms.ModelMultipleChoiceField):
        keys = {field.prepare_value(row) for row in hidden}
        form.initial[name] = [item for item in form.initial.get(name, ()) if field.prepare_value(item) not in keys]
        rows = type(hidden[0])._base_manager.all()
        wrap(field, "clean", lambda clean, value: rows.filter(pk__in=[row.pk for row in (*clean(value), *kept)]))
    else:
        unchanged, stored = str(field.prepare_value(hidden[0])), next(iter(kept), None)
        form.initial[name], field.empty_label = None, _("(hidden)")
        wrap(field, "clean", lambda clean, value: stored if str(value or unchanged) == unchanged else clean(value))

"""Makes the forms and buttons of User and Group admins show in advance what the delegation cap would refuse.

The cap keeps an editor from giving more access than they have. It is enforced on the write itself, not here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.contrib.admin import ModelAdmin
from django.contrib.admin.utils import unquote
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.forms import BaseModelForm
from django.forms.formsets import DELETION_FIELD_NAME
from django.http import HttpRequest

from accesscontrol import bypass, current, internals
from accesscontrol.enforcement.model_fields import attributes, has_policy
from accesscontrol.enforcement.wrapping import wrap
from accesscontrol.enforcement.writes.account_hooks import check_cap, copy_with
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.exceptions import AccessDenied


def guard_account_admin(admin: ModelAdmin[Any]) -> None:
    """On an admin of users or groups, deny the edits, deletes and password changes that the cap would refuse."""
    if issubclass(admin.model, Group | get_user_model()):
        wrap(admin, "has_delete_permission", partial(_permitted_if, lambda editor, row: check_cap(editor, row, None)))
    if issubclass(admin.model, get_user_model()):
        wrap(admin, "has_change_permission", partial(_permitted_if, _require_editable))
        if hasattr(admin, "user_change_password"):
            wrap(admin, "user_change_password", partial(_change_password, admin))


def guard_account_form(form: BaseModelForm[Any], editor: Access) -> None:
    """On a form for a user or a group, report each change that the cap would refuse as an error on its field."""
    if isinstance(form.instance, Group | get_user_model()):
        wrap(form, "clean", partial(_clean, form, editor))


def _require_editable(editor: Access, user: Model) -> None:
    """Nothing can be changed on a superuser by someone who could not have made them one."""
    if getattr(user, "is_superuser", False):
        check_cap(editor, None, user)


def _permitted_if(
    require: Callable[[Access, Any], None],
    original: Callable[..., bool],
    request: HttpRequest,
    obj: Model | None = None,
) -> bool:
    """Wraps a `has_*_permission` method, so that it is also false where `require` raises `AccessDenied`."""
    if not original(request, obj):
        return False
    try:
        if obj is not None:
            require(access(request), internals.unwrap(obj))
    except AccessDenied:
        return False
    return True


def _change_password(
    admin: Any, original: Callable[..., Any], request: HttpRequest, id: str, *args: Any, **kwargs: Any
) -> Any:
    with current.principal_from(request):
        if (user := admin.get_object(request, unquote(id))) is not None:
            check_cap(access(request), user, copy_with(user, {"password": f"{user.password}!"}))
            if has_policy(admin.model):
                access(request).check("change", user, "password")
        return original(request, id, *args, **kwargs)


def _clean(form: BaseModelForm[Any], editor: Access, original: Callable[[], Any]) -> Any:
    cleaned = original()
    if form.cleaned_data.get(DELETION_FIELD_NAME) and not form.instance._state.adding:
        # Raised, since a formset ignores the errors of a row that it is to delete.
        check_cap(editor, form.instance, None)
    for name in [name for name in form.changed_data if name in form.cleaned_data]:
        try:
            _preview_field(editor, form.instance, name, form.cleaned_data[name])
        except AccessDenied as denied:
            form.add_error(name, ValidationError(str(denied)))
    return cleaned


def _preview_field(editor: Access, row: Any, name: str, value: Any) -> None:
    """Raise `AccessDenied` if the cap would refuse this value for the field. Nothing is written."""
    field, adding = attributes(row.__class__).get(name), row._state.adding
    if field in row._meta.many_to_many:
        before = set() if adding else set(getattr(row, name).all())
        for others, gained in [(before - set(value), False), (set(value) - before, True)]:
            if others:
                bypass.unenforced(write_checks.links_allowed.send)(
                    type(row), engine=engine_of(editor), row=row, field=field, others=list(others), adding=gained
                )
    elif field in row._meta.concrete_fields:
        check_cap(editor, None if adding else row, copy_with(row, {name: value}))

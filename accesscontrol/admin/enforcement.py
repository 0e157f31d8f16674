"""What every admin needs under enforcement, with or without the mixin, where Django's own code would fail or tell."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from django.apps import apps
from django.contrib.admin import AdminSite, ModelAdmin
from django.contrib.admin.options import InlineModelAdmin
from django.core.exceptions import ObjectDoesNotExist
from django.http import HttpRequest

from accesscontrol.admin.guard import delete_confirmation, log_entries
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.hidden_fields import collecting_reads
from accesscontrol.enforcement.reads.row_names import MEETING_NONE
from accesscontrol.enforcement.wrapping import was_done
from accesscontrol.engine.access import access
from accesscontrol.internals.hooks import intercept, intercept_private
from accesscontrol.policy.registry import registry

Original = Callable[..., Any]


def _displayed_value(original: Original, *args: Any, **kwargs: Any) -> Any:
    """A column or a read-only field that fails on something hidden shows the admin's empty value."""
    with collecting_reads() as reads:
        try:
            return original(*args, **kwargs)
        except MEETING_NONE as error:
            if not reads:
                raise
            raise ObjectDoesNotExist from error


def _deleted_objects(original: Original, admin: ModelAdmin[Any], objs: Any, request: HttpRequest) -> Any:
    """Django finds only the visible rows, so it would offer a delete that a hidden one prevents."""
    lines, counts, needed, protected = original(admin, objs, request)
    if scope.hides():
        _lines, _counts, also_needed, protected = delete_confirmation.deleted_objects(admin.admin_site, request, objs)
        # Django asks for `delete` on each row, which those that go by `deleted_with` do not need.
        following = [model for model in apps.get_models() if (policy := registry.find(model)) and policy.deleted_with]
        needed = {*needed} - {model._meta.verbose_name for model in following} | also_needed
    return lines, counts, needed, protected


def _formset(original: Original, *args: Any, **kwargs: Any) -> Any:
    """The same for a row that an inline deletes. Django makes the form's class anew for each call."""
    formset = original(*args, **kwargs)
    if scope.hides():
        owner = next(base for base in formset.form.__mro__ if "hand_clean_DELETE" in vars(base))
        intercept(
            owner, "hand_clean_DELETE", lambda clean, form: delete_confirmation.check_inline(partial(clean, form))
        )
    return formset


def _log_entries(original: Original, site: AdminSite, request: HttpRequest) -> Any:
    if not scope.hides() or was_done(site, "log"):
        return original(site, request)
    return log_entries.recent_actions(partial(original, site), request)


def _admin_view(original: Original, site: AdminSite, view: Any, *args: Any, **kwargs: Any) -> Any:
    """Redact a history page. Django calls this for each request, with a view that may be bound before our hooks."""
    admin = getattr(view, "__self__", None)
    if not isinstance(admin, ModelAdmin) or view.__name__ != "history_view" or not has_policy(admin.model):
        return original(site, view, *args, **kwargs)

    @wraps(view)
    def history(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        response = view(request, *args, **kwargs)
        if scope.hides():
            log_entries.redact_history(response, access(request))
        return response

    return original(site, history, *args, **kwargs)


def install() -> None:
    intercept_private("admin column", _displayed_value)
    intercept_private("admin read-only field", _displayed_value)
    intercept(ModelAdmin, "get_deleted_objects", _deleted_objects)
    intercept(AdminSite, "admin_view", _admin_view)
    intercept(InlineModelAdmin, "get_formset", _formset)
    intercept(AdminSite, "get_log_entries", _log_entries)

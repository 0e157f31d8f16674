"""`AccessAdminMixin`, which applications put on their ModelAdmins and inlines."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from django.contrib.admin.options import BaseModelAdmin, InlineModelAdmin
from django.core import checks
from django.db.models import Model
from django.http import HttpRequest
from django.urls import URLPattern, path

from accesscontrol.admin import access_page
from accesscontrol.admin.forms import picker_view
from accesscontrol.admin.guard import log_entries
from accesscontrol.admin.guard.delete_confirmation import deleted_objects
from accesscontrol.admin.guard.forms import displayed_row
from accesscontrol.admin.guard.history import HistoryGuard, version_of
from accesscontrol.admin.guard.model_admin import AdminGuard, InlineGuard
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.row_proxies import for_admin
from accesscontrol.engine.access import access, engine_of
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.registry import registry

if TYPE_CHECKING:
    _Admin: Any
else:
    _Admin = object

_IN_CHANGELIST = "_accesscontrol_in_changelist"


class AccessAdminMixin(_Admin):  # type: ignore[misc]  # it goes before a ModelAdmin or an inline
    """Enforces policies in a ModelAdmin and its inlines, or in one inline. Put it first among the bases."""

    #: Whether a model without a policy is left to Django's permissions, rather than being a mistake.
    _policy_optional = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if BaseModelAdmin in cls.__mro__ and cls.__mro__.index(BaseModelAdmin) < cls.__mro__.index(AccessAdminMixin):
            raise ConfigurationError(f"AccessAdminMixin must come before the admin among the bases of {cls.__name__}.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if isinstance(self, InlineModelAdmin):
            InlineGuard(self)
        else:
            guard = AdminGuard(self, AccessAdminMixin)
            if hasattr(self, "get_history_queryset"):
                HistoryGuard(self, guard.guarded_view)

    def __getattr__(self, name: str) -> Any:
        """Provide `has_<action>_permission` for each action of the policy.

        `@admin.action(permissions=["publish"])` looks for `has_publish_permission`.
        """
        action = name.removeprefix("has_").removesuffix("_permission")
        if name == f"has_{action}_permission" and has_policy(self.model) and action in registry.get(self.model).bits:
            return partial(self._allows, action)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def check(self, **kwargs: Any) -> list[checks.CheckMessage]:
        found: list[checks.CheckMessage] = super().check(**kwargs)
        needs_policy = not self._policy_optional and not isinstance(self, InlineModelAdmin)
        if not has_policy(self.model) and needs_policy:
            message = f"{self.model._meta.label} has no policy, so AccessAdminMixin cannot guard it."
            found.append(checks.Error(message, hint="Register one.", obj=type(self), id="accesscontrol.E009"))
        return found

    def _allows(self, action: str, request: HttpRequest, obj: Model | None = None) -> bool:
        inline = isinstance(self, InlineModelAdmin)
        if not has_policy(self.model) and (inline or self._policy_optional):
            return self._allows_without_policy(action, request, obj)
        # For an inline, `obj` is the parent. Its own rows are checked one by one, in its forms and as they are saved.
        if action == "add":
            return engine_of(access(request)).could_add(self.model)
        if obj is None or inline:
            return access(request).can_any(action, self.model)
        version = version_of(obj)
        return access(request).can(action, version if version and action in registry.get(type(version)).bits else obj)

    def _allows_without_policy(self, action: str, request: HttpRequest, obj: Model | None) -> bool:
        if self.model._meta.auto_created and has_policy(self.parent_model):
            # An inline over a many-to-many table shows or edits a field of the parent, so the parent's policy decides.
            write_action = "add" if obj is None else "change"
            needed = "view" if action == "view" else write_action
            return (
                access(request).can_any(needed, self.parent_model) if obj is None else access(request).can(needed, obj)
            )
        arguments = () if action == "add" and not isinstance(self, InlineModelAdmin) else (obj,)
        return bool(getattr(super(), f"has_{action}_permission")(request, *arguments))

    def has_view_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._allows("view", request, obj)

    def has_add_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._allows("add", request, obj if isinstance(self, InlineModelAdmin) else None)

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._allows("change", request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return self._allows("delete", request, obj)

    def has_module_permission(self, request: HttpRequest) -> bool:
        if not has_policy(self.model):
            return bool(super().has_module_permission(request))
        return engine_of(access(request)).could_allow_any(
            (self.model, action) for action in ("view", "add", "change", "delete")
        )

    def get_urls(self) -> list[URLPattern]:
        name, guarded = f"{self.opts.app_label}_{self.opts.model_name}_access", self.admin_site.admin_view
        if not access_page.is_served(self):
            return list(super().get_urls())
        # First, since Django's own patterns end in one that matches anything.
        return [
            path("access-choices/", guarded(partial(picker_view.choices_view, self)), name=f"{name}_choices"),
            path("<path:object_id>/access/", guarded(partial(access_page.access_view, self)), name=name),
            *super().get_urls(),
        ]

    def get_deleted_objects(self, objs: Iterable[Model], request: HttpRequest) -> Any:
        return deleted_objects(self.admin_site, request, objs)

    # Just before rendering, when all saving is over, rows are swapped for proxies that withhold hidden fields.

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> Any:
        setattr(request, _IN_CHANGELIST, True)
        response = super().changelist_view(request, extra_context)
        if changelist := (getattr(response, "context_data", None) or {}).get("cl"):
            changelist.result_list = for_admin(access(request), changelist.result_list)
        return response

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        if request.method == "GET" and not hasattr(request, _IN_CHANGELIST):
            # For another view that renders a changelist, as a tree's does for the children of a node.
            changelist.result_list = for_admin(access(request), changelist.result_list)
        return changelist

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        response = super().render_change_form(request, context, *args, **kwargs)
        groups = [
            [context["adminform"].form],
            *(each.formset.initial_forms for each in context["inline_admin_formsets"]),
        ]
        for forms in groups:
            stored = [form for form in forms if not form.instance._state.adding]
            for form, row in zip(stored, for_admin(access(request), map(displayed_row, stored)), strict=True):
                form.instance = row
        access_page.add_link(self, request, response)
        return response

    def history_view(self, request: HttpRequest, object_id: str, extra_context: dict[str, Any] | None = None) -> Any:
        response = super().history_view(request, object_id, extra_context)
        log_entries.redact_history(response, access(request))
        return response

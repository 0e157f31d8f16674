"""Guards the pages that django-simple-history adds to a ModelAdmin: the list of a row's versions, and revert."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import ForeignKey, Model, QuerySet
from django.http import Http404, HttpRequest
from django.utils.translation import gettext as _

from accesscontrol import bypass, internals
from accesscontrol.enforcement.inputs.field_permissions import FieldPermissions
from accesscontrol.enforcement.model_fields import attributes, has_policy, to_one
from accesscontrol.enforcement.reads.row_proxies import for_admin
from accesscontrol.enforcement.reads.visibility import Visibility, viewable
from accesscontrol.enforcement.wrapping import wrap, wrap_keeping_signature
from accesscontrol.engine.access import Access, access
from accesscontrol.granting.user_input import key_or_none, visible_users

Original = Callable[..., Any]


def version_of(row: Any) -> Any:
    """The historical record that this instance was made from, or None. Its old values must not decide access to it."""
    version = getattr(row, "_history", None)
    return version if has_policy(type(version)) else None


class HistoryGuard:
    """Wraps a `SimpleHistoryAdmin`. The policy of its historical model says which versions and fields may be seen."""

    def __init__(self, admin: Any, guarded_view: Original) -> None:
        self.admin = admin
        self.model = admin.model
        for name in ("get_history_queryset", "get_historical_record_context_helper", "render_history_view"):
            wrap(admin, name, getattr(self, name))
        for name in ("history_form_view", "get_fieldsets", "save_model"):
            wrap_keeping_signature(admin, name, getattr(self, name))
        wrap_keeping_signature(admin, "history_form_view", guarded_view)
        for name in ("history_view", "history_form_view"):
            setattr(admin, name, bypass.unreported(getattr(admin, name)))

    def _stored(self, row: Model) -> Model | None:
        found: Model | None = self.model._base_manager.filter(pk=row.pk).first()
        return found

    def get_history_queryset(
        self, original: Original, request: HttpRequest, manager: Any, pk_name: str, object_id: Any
    ) -> QuerySet[Any]:
        if key_or_none(self.model, str(object_id)) is None:
            raise Http404
        versions = viewable(access(request), original(request, manager, pk_name, object_id))
        found: QuerySet[Any] = internals.with_converted_results(versions, partial(_redacted, access(request)))
        return found

    def get_historical_record_context_helper(self, original: Original, request: HttpRequest, version: Model) -> Any:
        helper = original(request, version)
        wrap(helper, "context_for_delta_changes", partial(_without_hidden_links, access(request), version))
        return helper

    def history_form_view(
        self, original: Original, request: HttpRequest, object_id: str, version_id: str, *args: Any, **kwargs: Any
    ) -> Any:
        history = getattr(self.model, self.model._meta.simple_history_manager_attribute).model
        key = key_or_none(history, version_id)
        if key is None or key_or_none(self.model, object_id) is None:
            raise Http404
        if not viewable(access(request), history._base_manager.filter(pk=key)).exists():
            raise Http404(f"No {history._meta.object_name} matches the given query.")
        return original(request, object_id, version_id, *args, **kwargs)

    def get_fieldsets(self, original: Original, request: HttpRequest, obj: Model | None = None) -> Any:
        """For a version, the layout of the row as it is now, without what the version hides."""
        if obj is None or (version := version_of(obj)) is None:
            return original(request, obj)
        hidden = {field.name for field in _hidden_fields(Visibility(access(request)), version)}

        def kept(line: Any) -> Any:
            if isinstance(line, list | tuple):
                return tuple(filter(kept, line))
            return () if line in hidden else line

        return [
            (title, {**options, "fields": list(filter(None, map(kept, options["fields"])))})
            for title, options in original(request, self._stored(obj) or obj)
        ]

    def save_model(self, original: Original, request: HttpRequest, obj: Model, form: Any, change: bool) -> Any:
        """Revert only the fields that the user may change. Bringing a deleted row back is adding it."""
        if version_of(obj) is not None:
            if (stored := self._stored(obj)) is None:
                obj._state.adding = True
            elif kept := [
                field.attname
                for field in self.model._meta.concrete_fields
                if not FieldPermissions(access(request), self.model, field, stored, creating=False).surely_writable
            ]:
                obj.refresh_from_db(fields=kept)
        return original(request, obj, form, change)

    def render_history_view(
        self, original: Original, request: HttpRequest, template: str, context: dict[str, Any], **kwargs: Any
    ) -> Any:
        if "adminform" in context and (version := version_of((form := context["adminform"].form).instance)):
            for field in _hidden_fields(Visibility(access(request)), version):
                setattr(form.instance, field.attname, None)
            [form.instance] = for_admin(access(request), [form.instance])
        return original(request, template, context, **kwargs)


def _hidden_fields(visibility: Visibility, version: Model) -> list[Any]:
    return [field for field in version._meta.concrete_fields if not visibility.can_view_attribute(version, field.name)]


def _redacted(viewer: Access, found: list[Any]) -> list[Any]:
    """Blank out the hidden fields, related rows and authors of loaded versions, which are shown and never saved."""
    versions, visibility = [each for each in found if isinstance(each, Model)], Visibility(viewer)
    visibility.assume_visible(versions)
    for field in versions[0]._meta.concrete_fields if versions else ():
        if field.name == "history_user":
            _hide_authors(viewer, versions, field)
            continue
        visibility.prefetch(versions, field.name, load=field.is_relation)
        for version in versions:
            if not visibility.can_view_attribute(version, field.name):
                setattr(version, field.attname, None)
            elif isinstance(field, ForeignKey):
                field.set_cached_value(version, visibility.without_hidden(to_one(version, field.name)))
    return found


def _hide_authors(viewer: Access, versions: list[Any], field: Any) -> None:
    users: Any = get_user_model()
    if field.related_model is not users:
        return
    authors = visible_users(viewer).filter(pk__in={version.history_user_id for version in versions})
    known = {None, viewer.principal.user.pk, *authors.values_list("pk", flat=True)}
    for version in versions:
        if version.history_user_id not in known:
            field.set_cached_value(version, users(**{users.USERNAME_FIELD: _("(hidden)")}))


def _without_hidden_links(viewer: Access, version: Any, original: Original, delta: Any) -> Any:
    """Word the difference of two versions, whose many-to-many fields are compared by their visible links only."""
    changes = []
    for change in delta.changes:
        if attributes(version.instance_type)[change.field].many_to_many:
            old, new = (_visible_links(viewer, each, change.field) for each in (delta.old_record, delta.new_record))
            if old == new:
                continue
            change = replace(change, old=old, new=new)
        changes.append(change)
    return original(replace(delta, changes=changes))


def _visible_links(viewer: Access, version: Any, name: str) -> list[dict[str, Any]]:
    far = attributes(version.instance_type)[name].m2m_reverse_field_name()
    links = viewable(viewer, getattr(version, name).all()).order_by(far).prefetch_related(far)
    return [{far: to_one(link, far)} for link in links]

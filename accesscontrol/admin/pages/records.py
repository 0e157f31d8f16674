"""The admins of grants, assignments and restrictions."""

from __future__ import annotations

from typing import Any

from django.contrib import admin, messages
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model, Q, QuerySet
from django.http import HttpRequest
from django.utils import formats, timezone
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms import records
from accesscontrol.admin.forms.mixed_choices import TeamChoices
from accesscontrol.admin.forms.picker_choices import ROLE_TO_GIVE, Choices
from accesscontrol.admin.pages.base import ManagingAdmin
from accesscontrol.engine.access import access
from accesscontrol.granting import api, teams, user_input
from accesscontrol.managing import offers, visible_names
from accesscontrol.managing.record_text import describe_records
from accesscontrol.models import Grant, Role
from accesscontrol.models.records import content_type_id

_CHOOSE_ONE = _("Choose exactly one.")


class ModelFilter(admin.SimpleListFilter):
    """Filters records or audit events by the model that they are on."""

    title, parameter_name = _("kind of thing"), "on"

    def lookups(self, request: HttpRequest, model_admin: admin.ModelAdmin[Any]) -> list[tuple[str, str]]:
        return [(each.label.lower(), visible_names.model_name(each.model)) for each in records.sorted_policies()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        chosen = [each.model for each in records.sorted_policies() if each.label.lower() == self.value()]
        return queryset.filter(content_type__in=[*map(content_type_id, chosen)]) if self.value() else queryset


class ExpiryFilter(admin.SimpleListFilter):
    """Filters records by whether they never expire, will expire or have expired."""

    title, parameter_name = _("expiry"), "expiry"

    def lookups(self, request: HttpRequest, model_admin: admin.ModelAdmin[Any]) -> list[tuple[str, Any]]:
        return [("never", _("No end")), ("later", _("Ends later")), ("past", _("Expired"))]

    def queryset(self, request: HttpRequest, queryset: QuerySet[Any]) -> QuerySet[Any]:
        now = timezone.now()
        conditions = {"never": Q(expires=None), "later": Q(expires__gt=now), "past": Q(expires__lte=now)}
        return queryset.filter(conditions.get(self.value() or "", Q()))


class RecordAdmin(ManagingAdmin):
    """The base of the three admins. Records that come from `default_roles` cannot be changed or deleted."""

    form: Any
    change_form_template = "accesscontrol/admin/previewed_form.html"
    ordering = ["-pk"]
    # These make the box appear; `get_search_results` does the search.
    search_fields = ["role__slug"]
    search_help_text = _("Search by the name of a user, a group, a team or a role.")
    list_select_related = False
    #: The display methods for what cannot change once a record is stored.
    FIXED_FIELDS: tuple[str, ...]
    #: The display methods that take the place of the inputs when the record is read-only.
    SUMMARY_FIELDS: tuple[str, ...]

    def prepare_rows(self, request: HttpRequest, rows: list[Any]) -> None:
        for text in describe_records(access(request), rows):
            text.record._text = text

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        stale = obj is not None and obj.content_type_id is not None and visible_names.policy_of(obj) is None
        return not stale and not getattr(obj, "from_code", False) and super().has_change_permission(request, obj)

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return not getattr(obj, "from_code", False) and super().has_delete_permission(request, obj)

    def get_readonly_fields(self, request: HttpRequest, obj: Model | None = None) -> tuple[str, ...]:
        return () if obj is None else (*self.FIXED_FIELDS, *self.SUMMARY_FIELDS)

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        if obj is None:
            inputs = set(self.form.inputs(None, request))
            if "permission" not in request.POST and not access(request).can("add", Grant()):
                # A tenant's roles get theirs on the role's page.
                inputs.discard("permission")
            return [
                (title, {**options, "fields": [name for name in options["fields"] if name in inputs]})
                for title, options in self.fieldsets or ()
            ]
        if not self.has_change_permission(request, obj):
            return [(None, {"fields": [*self.FIXED_FIELDS, *self.SUMMARY_FIELDS]})]
        permission = ["gives"] if getattr(obj, "permission", "") else []
        return [(None, {"fields": [*self.FIXED_FIELDS, *permission, *self.form.inputs(obj, request)]})]

    def form_for(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        return type(self.form)(self.form.__name__, (self.form,), {"admin": self, "request": request})

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        """Save the records that the form built, of which there is one for each ticked field."""
        field = getattr(obj, "field", "")
        first, *others = sorted(form.built, key=lambda record: getattr(record, "field", "") != field)
        if change:
            user_input.overwrite(obj, first)
            # Before the edit, which may take away the editor's own right to add them.
            api.add(others, access(request))
            obj.save()
        else:
            api.add(form.built, access(request))
            # Adding what exists merges with it, so the admin goes on with whatever is stored.
            vars(obj).update(vars(user_input.stored_duplicate(first)))
        self.prepare_rows(request, [obj])
        for warning in offers.warnings_for(form.built):
            self.message_user(request, warning, messages.WARNING)

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not search_term.strip():
            return queryset, False
        sources = {"role": Choices(self, request, Role, ROLE_TO_GIVE)}
        of_teams = []
        if hasattr(self.model, "user"):
            sources |= {"user": Choices(self, request, get_user_model()), "group": Choices(self, request, Group)}
            by_model = TeamChoices(self, request).by_model.values()
            of_teams = [teams.held_by(self.model, source.matching(search_term)) for source in by_model]
        found = ((f"{name}__in", source.matching(search_term).values("pk")) for name, source in sources.items())
        return queryset.filter(Q(*found, *of_teams, _connector=Q.OR)), False

    @admin.display(description=_("who"))
    def held_by(self, record: Any) -> str:
        return str(record._text.holder)

    @admin.display(description=_("on"))
    def target(self, record: Any) -> str:
        return str(record._text.target)

    @admin.display(description=_("gives"))
    def gives(self, record: Any) -> str:
        return str(record._text.gives)

    @admin.display(description=_("only where"))
    def only_where(self, record: Any) -> Any:
        return record._text.condition or self.get_empty_value_display()

    @admin.display(description=_("note"))
    def noted(self, record: Any) -> Any:
        return record._text.record.note or self.get_empty_value_display()

    @admin.display(description=_("until"), ordering="expires")
    def until(self, record: Any) -> Any:
        if (expires := record._text.record.expires) is None:
            return self.get_empty_value_display()
        date = formats.localize(timezone.template_localtime(expires))  # type: ignore[attr-defined]  # not in the stubs
        return (
            format_html('{} <span class="access-mark">{}</span>', date, _("expired")) if record._text.expired else date
        )


class GrantAdmin(RecordAdmin):
    """The admin of grants, which give a holder actions or a named permission."""

    form, previews = records.GrantForm, True
    list_display = ["held_by", "target", "gives", "only_where", "until", "noted", "origin"]
    list_filter = [ExpiryFilter, "from_code", ModelFilter]
    FIXED_FIELDS, SUMMARY_FIELDS = ("held_by", "target"), ("gives", "only_where", "until", "noted", "origin")
    fieldsets = [
        (_("Who"), {"fields": ["user", "group", "team", "role", "audience"], "description": _CHOOSE_ONE}),
        (_("What"), {"fields": ["model", "row", "tenant", "actions", "field", "where", "permission"]}),
        (_("How long"), {"fields": ["expires"]}),
        (_("Why"), {"fields": ["note"]}),
    ]

    @admin.display(description=_("origin"), ordering="from_code")
    def origin(self, record: Any) -> Any:
        if not record._text.record.from_code:
            return self.get_empty_value_display()
        return format_html('<span class="access-mark">{}</span>', _("from code"))


class AssignmentAdmin(RecordAdmin):
    """The admin of assignments, which give a holder a role."""

    form = records.AssignmentForm
    list_display = ["held_by", "role_given", "target", "until", "noted"]
    list_filter = [ExpiryFilter, ModelFilter]
    FIXED_FIELDS, SUMMARY_FIELDS = ("held_by", "role_given", "target"), ("until", "noted")
    fieldsets = [
        (_("Who"), {"fields": ["user", "group", "team", "audience"], "description": _CHOOSE_ONE}),
        (_("What"), {"fields": ["model", "row", "role"]}),
        (_("How long"), {"fields": ["expires"]}),
        (_("Why"), {"fields": ["note"]}),
    ]

    @admin.display(description=_("role"))
    def role_given(self, record: Any) -> str:
        return str(record._text.gives)


class RestrictionAdmin(RecordAdmin):
    """The admin of restrictions, which limit a role's holders to the rows that meet a condition."""

    form, previews = records.RestrictionForm, True
    list_display = ["role_limited", "target", "limited", "only_where"]
    list_filter = [ModelFilter]
    search_help_text = _("Search by the name of a role.")
    FIXED_FIELDS, SUMMARY_FIELDS = ("role_limited", "target"), ("limited", "only_where")
    fieldsets = [
        (
            None,
            {
                "fields": ["role", "model", "actions", "where"],
                "description": _("Whoever has the role may do these things only where the condition holds."),
            },
        )
    ]

    @admin.display(description=_("role"))
    def role_limited(self, record: Any) -> str:
        return str(record._text.holder)

    @admin.display(description=_("actions"))
    def limited(self, record: Any) -> str:
        return str(record._text.gives)

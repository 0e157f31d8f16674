"""The filters of the management API's lists. They take text, since a drop-down would list every user."""

from __future__ import annotations

from typing import Any

from django.core.exceptions import ValidationError as DjangoValidationError
from django.db.models import QuerySet
from django.utils.translation import gettext as _
from django_filters import rest_framework as filters

from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import arguments, storage, user_input
from accesscontrol.managing import tenants
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import content_type_id
from accesscontrol.models.row_keys import key_column, to_stored
from accesscontrol.models.tenants import of_tenant, tenant_id
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field, lookup_path
from accesscontrol.policy.lookups.values import coerce
from accesscontrol.rest.api import team_input

Rows = QuerySet[Any]


class RecordFilter(filters.FilterSet):
    """The filters that grants, assignments and restrictions share."""

    role = filters.CharFilter(method="by_role", label="role")
    model = filters.CharFilter(method="by_model", label="model")

    def policy(self, needed_by: str) -> BoundPolicy:
        """The policy of the model in `?model=`. Raises `InvalidInput`, naming the filter `needed_by`, without one."""
        if not (label := self.form.cleaned_data.get("model")):
            raise InvalidInput(_("Filtering by %(name)s needs model too.") % {"name": needed_by}, "model")
        return user_input.policy_named(label)

    def by_role(self, queryset: Rows, name: str, value: str) -> Rows:
        return queryset.filter(role__in=[role.pk for role in user_input.roles_named(access(self.request), value)])

    def by_model(self, queryset: Rows, name: str, value: str) -> Rows:
        return queryset.filter(content_type_id=content_type_id(self.policy(name).model))

    def by_action(self, queryset: Rows, name: str, value: str) -> Rows:
        bit = arguments.mask_of(self.policy(name), value)
        return storage.with_any_bit(queryset, bit)


class HeldFilter(RecordFilter):
    """The filters of the records that a user, a group or a team can hold: grants and assignments."""

    user = filters.CharFilter(method="by_holder", label="user")
    group = filters.CharFilter(method="by_holder", label="group")
    team = filters.CharFilter(method="by_team", label="team")
    team_model = filters.CharFilter(method="by_team_model", label="team_model")
    row = filters.CharFilter(method="by_row", label="row")

    def by_holder(self, queryset: Any, name: str, value: str) -> Any:
        path = lookup_path(queryset.model, name)
        try:
            return queryset.filter(**{name: coerce(path, base_field(path.column), "exact", value)})
        except (DjangoValidationError, ValueError) as error:
            raise InvalidInput(_("%(text).100r is not a key.") % {"text": value}, name) from error

    def by_team(self, queryset: Rows, name: str, value: str) -> Rows:
        policy = team_input.team_policy(self.form.cleaned_data.get("team_model"))
        return queryset.filter(**team_input.columns_of(policy, value))

    def by_team_model(self, queryset: Rows, name: str, value: str) -> Rows:
        return queryset.filter(team_type_id=content_type_id(team_input.team_policy(value).model))

    def by_row(self, queryset: Rows, name: str, value: str) -> Rows:
        policy = self.policy(name)
        return queryset.filter(**{key_column(policy.key): to_stored(policy.key, user_input.parse_key(policy, value))})


class TenantFilter(filters.FilterSet):
    """The filters of what can belong to a tenant: roles, and grants on a whole model."""

    tenant = filters.CharFilter(method="by_tenant", label="tenant")
    tenant_model = filters.CharFilter(method="by_tenant_model", label="tenant_model")

    def by_tenant(self, queryset: Rows, name: str, value: str) -> Rows:
        tenant = tenants.chosen(access(self.request), self.form.cleaned_data.get("tenant_model"), value)
        return queryset.filter(of_tenant(tenant_id(tenant)))

    def by_tenant_model(self, queryset: Rows, name: str, value: str) -> Rows:
        return queryset.filter(tenant_type_id=content_type_id(tenants.policy_named(value).model))


class GrantFilter(HeldFilter, TenantFilter):
    action = filters.CharFilter(method="by_action", label="action")

    class Meta:
        model = Grant
        fields = ("audience", "permission", "field", "from_code")


class AssignmentFilter(HeldFilter):
    class Meta:
        model = Assignment
        fields = ("audience",)


class RestrictionFilter(RecordFilter):
    action = filters.CharFilter(method="by_action", label="action")

    class Meta:
        model = Restriction
        fields = ()


class RoleFilter(TenantFilter):
    slug = filters.CharFilter(method="by_slug", label="slug")

    class Meta:
        model = Role
        fields = {"name": ["icontains"]}

    def by_slug(self, queryset: Rows, name: str, value: str) -> Rows:
        return queryset.filter(pk__in=[role.pk for role in user_input.roles_named(access(self.request), value)])

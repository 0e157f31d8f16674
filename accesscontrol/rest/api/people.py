"""The routes `people/` and `members/`: what one person has, removing all of it in a tenant, and adding a member."""

from __future__ import annotations

from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model
from django.utils.translation import gettext as _
from rest_framework import serializers, status
from rest_framework.request import Request
from rest_framework.response import Response

from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.granting.membership import tables
from accesscontrol.granting.membership.adding import MAX_NAME
from accesscontrol.granting.membership.leavers import remove_access
from accesscontrol.managing import tenants
from accesscontrol.managing.people import former_members, leaving, person
from accesscontrol.managing.record_text import describe_records
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy.registry import registry
from accesscontrol.rest import errors
from accesscontrol.rest.api.me_actions_explain import RowReferenceSerializer, SignedInView
from accesscontrol.rest.api.viewsets import Pages

#: How many of a person's assignments, and of their grants, are spelt out. Those routes have the rest.
MAX_RECORDS = 100


class NamedRowSerializer(RowReferenceSerializer):
    name = serializers.CharField()

    def to_representation(self, instance: Model) -> dict[str, Any]:
        meta = instance._meta
        return {
            "model": (meta.concrete_model or meta.model)._meta.label_lower,
            "id": canonical_text(instance.pk),
            "name": str(instance),
        }


class RecordTextSerializer(serializers.Serializer[Any]):
    """A grant or an assignment in words."""

    id = serializers.IntegerField(source="record.pk")
    who = serializers.CharField(source="holder")
    gives = serializers.CharField()
    on = serializers.CharField(source="target")
    only_where = serializers.CharField(source="condition")
    expires = serializers.DateTimeField(source="record.expires", allow_null=True)


class WaySerializer(serializers.Serializer[Any]):
    text = serializers.CharField()
    count = serializers.IntegerField()


class ReachSerializer(serializers.Serializer[Any]):
    model = serializers.CharField()
    action = serializers.CharField()
    count = serializers.IntegerField(allow_null=True)
    through = WaySerializer(many=True)


class RoleByRuleSerializer(serializers.Serializer[Any]):
    role = serializers.CharField()
    why = serializers.CharField()
    on = serializers.CharField(source="name")
    count = serializers.IntegerField()
    examples = serializers.ListField(child=serializers.CharField())


class PersonSerializer(serializers.Serializer[Any]):
    id = serializers.CharField()
    name = serializers.CharField()
    is_active = serializers.BooleanField()
    tenants = NamedRowSerializer(many=True)
    teams = NamedRowSerializer(many=True)
    assignments = RecordTextSerializer(many=True)
    assignment_count = serializers.IntegerField()
    roles_by_rule = RoleByRuleSerializer(many=True)
    grants = RecordTextSerializer(many=True)
    grant_count = serializers.IntegerField()
    reach = ReachSerializer(many=True)


class LeavingSerializer(serializers.Serializer[Any]):
    memberships = serializers.ListField(child=serializers.CharField())
    deleted_with = serializers.ListField(child=serializers.CharField())
    assignments = RecordTextSerializer(many=True)
    assignment_count = serializers.IntegerField()
    grants = RecordTextSerializer(many=True)
    grant_count = serializers.IntegerField()
    if_added_again = ReachSerializer(many=True)


class TenantSerializer(serializers.Serializer[Any]):
    tenant = serializers.CharField(max_length=255, trim_whitespace=False, help_text="Its key, or a realm's slug.")
    tenant_model = serializers.CharField(max_length=201, required=False, allow_blank=True, allow_null=True)

    def chosen(self, request: Request) -> Model:
        self.is_valid(raise_exception=True)
        return tenants.chosen(access(request), self.validated_data.get("tenant_model"), self.validated_data["tenant"])


class NewMemberSerializer(TenantSerializer):
    user = serializers.CharField(max_length=MAX_NAME, help_text="An exact user name or e-mail address.")
    role = serializers.CharField(max_length=100, required=False, allow_blank=True, allow_null=True)
    values = serializers.DictField(child=serializers.CharField(max_length=1000), required=False)


class _PeopleView(SignedInView):
    def check_permissions(self, request: Request) -> None:
        super().check_permissions(request)
        if request.method != "OPTIONS":
            person.require_may_look(access(request))


class PeopleView(_PeopleView):
    """The users whom the caller knows."""

    def get(self, request: Request) -> Response:
        pages, users = Pages(), user_input.visible_users(access(request)).order_by("pk")
        page = pages.paginate_queryset(QueryGuard(access(request)).mask_ordering(users), request, self)
        return pages.get_paginated_response(NamedRowSerializer(page, many=True).data)


class PersonView(_PeopleView):
    """One person's tenants, teams, roles and grants, and how many rows they can reach through what."""

    def get(self, request: Request, key: str) -> Response:
        if (found := person.find(access(request), key)) is None:
            raise errors.not_found(get_user_model())
        body = {
            "id": canonical_text(found.user.pk),
            "name": str(found.user),
            "is_active": found.is_active,
            "tenants": found.tenants,
            "teams": list(found.teams.values()),
            "assignments": describe_records(found.viewer, found.assignments[:MAX_RECORDS]),
            "assignment_count": found.assignments.count(),
            "roles_by_rule": found.roles_by_rule,
            "grants": describe_records(found.viewer, found.grants[:MAX_RECORDS]),
            "grant_count": found.grants.count(),
            "reach": found.reach,
        }
        return Response(PersonSerializer(body).data)


class RemoveAccessView(_PeopleView):
    """GET says what removing all of a person's access in a tenant would do. POST does it, and says the same."""

    def _answer(self, request: Request, key: str, data: Any, removing: bool) -> Response:
        caller, tenant = access(request), TenantSerializer(data=data).chosen(request)
        if (leaver := former_members.find(caller, tenant, key)) is None:
            raise errors.not_found(get_user_model())
        body = LeavingSerializer(leaving.describe(caller, leaver, tenant)).data
        if removing:
            remove_access(leaver.user, tenant, by=caller)
        return Response(body)

    def get(self, request: Request, key: str) -> Response:
        return self._answer(request, key, request.query_params, removing=False)

    def post(self, request: Request, key: str) -> Response:
        return self._answer(request, key, request.data, removing=True)


class MembersView(SignedInView):
    """Adds a member to a tenant, by an exact user name or e-mail address."""

    def post(self, request: Request) -> Response:
        caller, asked = access(request), NewMemberSerializer(data=request.data)
        tenant = asked.chosen(request)
        given, policy = asked.validated_data, registry.get(type(tenant))
        table = tables.table_for(policy.tenant or policy)
        names = [column.name for column in table.inputs] if table else []
        if not (values := given.get("values", {})).keys() <= set(names):
            raise InvalidInput(_("Only these can be given: %s.") % (", ".join(names) or _("none")), "values")
        role = user_input.role_named(caller, given["role"], tenant) if given.get("role") else None
        user, warnings = former_members.add_and_warn(caller, tenant, given["user"], role, values)
        known = user_input.visible_users(caller).filter(pk=user.pk).first()
        body = {"model": get_user_model()._meta.label_lower, "id": canonical_text(user.pk), "name": given["user"]}
        shown = body if known is None else NamedRowSerializer(known).data
        return Response({**shown, **({"warnings": warnings} if warnings else {})}, status.HTTP_201_CREATED)

"""The read-only routes from which a client builds its forms: `roles/assignable/` and `conditions/`."""

from __future__ import annotations

from typing import Any

from django.utils.translation import gettext as _
from rest_framework import serializers
from rest_framework.request import Request
from rest_framework.response import Response

from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing import condition_fields, roles
from accesscontrol.managing.people import person
from accesscontrol.models import Assignment
from accesscontrol.rest.api.me_actions_explain import SignedInView


class ScopeSerializer(serializers.Serializer[Any]):
    model = serializers.CharField(max_length=201, required=False, help_text="Without it and `row`: everywhere.")
    row = serializers.CharField(max_length=255, required=False, trim_whitespace=False)


class AssignableRoleSerializer(serializers.Serializer[Any]):
    slug = serializers.CharField()
    name = serializers.CharField()
    description = serializers.CharField()
    gives = serializers.ListField(child=serializers.CharField())


class AssignableRolesView(SignedInView):
    """The roles that the caller can assign on one row, each with what it gives."""

    def get(self, request: Request) -> Response:
        caller, asked = access(request), ScopeSerializer(data=request.query_params)
        asked.is_valid(raise_exception=True)
        label, key = asked.validated_data.get("model"), asked.validated_data.get("row")
        if bool(label) != bool(key):
            raise InvalidInput(_("Give both model and row, or neither."), "row" if label else "model")
        row = user_input.target_row(caller, Assignment, user_input.policy_named(label), key) if label else None
        found = roles.assignable(caller, row)
        gives = roles.what_they_give(caller, found)
        body = [
            {"slug": it.slug, "name": str(it), "description": it.description, "gives": gives[it.pk]} for it in found
        ]
        return Response(AssignableRoleSerializer(body, many=True).data)


class ModelSerializer(serializers.Serializer[Any]):
    model = serializers.CharField(max_length=201)


class ConditionFieldSerializer(serializers.Serializer[Any]):
    field = serializers.CharField()
    label = serializers.CharField()  # type: ignore[assignment]  # DRF takes a declared field off the class
    kind = serializers.CharField()
    comparisons = serializers.ListField(child=serializers.DictField())
    choices = serializers.ListField(child=serializers.DictField())


class ConditionsView(SignedInView):
    """What a condition on a model can test: each field with its comparisons and choices."""

    def get(self, request: Request) -> Response:
        caller, asked = access(request), ModelSerializer(data=request.query_params)
        person.require_may_look(caller)
        asked.is_valid(raise_exception=True)
        body = [
            {
                "field": each.name,
                "label": each.label,
                "kind": each.kind,
                "comparisons": [comparison._asdict() for comparison in each.comparisons.values()],
                "choices": [{"value": value, "label": label} for value, label in condition_fields.values_of(each)],
            }
            for each in condition_fields.fields_for(caller, user_input.policy_named(asked.validated_data["model"]))
        ]
        return Response(ConditionFieldSerializer(body, many=True).data)

"""Makes drf-spectacular's OpenAPI schema match what guarded views answer. Loaded if that package is installed."""

from __future__ import annotations

from typing import Any

from django.db.models import Field
from drf_spectacular.extensions import OpenApiAuthenticationExtension, OpenApiSerializerExtension, OpenApiViewExtension
from drf_spectacular.plumbing import append_meta
from drf_spectacular.utils import OpenApiParameter, extend_schema, extend_schema_view, inline_serializer
from rest_framework import serializers

from accesscontrol.enforcement.model_fields import attributes, has_policy, is_many, relation_at
from accesscontrol.policy.registry import registry
from accesscontrol.rest.field_sources import model_of, shows_key_only, source_path


def _ways_of_hiding(model: Any, field: Any) -> tuple[bool, bool]:
    """Whether the guard could leave the field out, and whether it could render it as null."""
    omitted = nulled = False
    path = source_path(field)
    for position, attribute in enumerate(path, 1):
        column, policy = attributes(model).get(attribute), registry.find(model)
        omitted |= policy is not None and isinstance(column, Field) and policy.protects(column)
        relation = relation_at(model, attribute)
        if relation is None or is_many(relation) or relation.related_model is None:
            break
        model = relation.related_model
        nulled |= has_policy(model) and not (position == len(path) and shows_key_only(field))
    return omitted, nulled


class GuardedFields(OpenApiSerializerExtension):  # type: ignore[no-untyped-call]  # its __init_subclass__ is untyped
    """Marks a serializer's protected fields as not required, and those that show a related row as nullable."""

    target_class = "rest_framework.serializers.ModelSerializer"
    match_subclasses = True
    priority = -1

    def map_serializer(self, auto_schema: Any, direction: Any) -> Any:
        schema = auto_schema._map_serializer(self.target, direction, bypass_extensions=True)
        model = model_of(self.target)
        for name, field in self.target.fields.items() if model is not None else ():
            omitted, nulled = _ways_of_hiding(model, field)
            if omitted and name in schema.get("required", ()):
                schema["required"].remove(name)
            shown = schema.get("properties", {}).get(name)
            if nulled and shown is not None and direction == "response":
                schema["properties"][name] = append_meta(
                    shown if "$ref" not in shown else {"allOf": [shown]}, {"nullable": True}
                )
        if schema.get("required") == []:
            del schema["required"]
        return schema


def _with_schema(view: Any, **description: Any) -> Any:
    return extend_schema(**description)(type(view.__name__, (view,), {"__doc__": view.__doc__}))


class Me(OpenApiViewExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes the response of `me/`."""

    target_class = "accesscontrol.rest.api.me_actions_explain.MeView"

    def view_replacement(self) -> Any:
        from accesscontrol.rest.api.me_actions_explain import MeSerializer

        return _with_schema(self.target_class, responses=MeSerializer)


class Actions(OpenApiViewExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes the parameters and the response of `actions/`."""

    target_class = "accesscontrol.rest.api.me_actions_explain.ActionsView"

    def view_replacement(self) -> Any:
        ids = {"type": "array", "items": {"type": "string"}, "maxItems": 1000}
        maps = {
            "type": "object",
            "additionalProperties": {"type": "object", "additionalProperties": {"type": "boolean"}},
        }
        parameters = [
            OpenApiParameter("model", str, required=True),
            OpenApiParameter("id", ids, style="form", explode=True),
        ]
        return _with_schema(self.target_class, parameters=parameters, responses={200: maps})


class Explain(OpenApiViewExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes the parameters and the response of `explain/`."""

    target_class = "accesscontrol.rest.api.me_actions_explain.ExplainView"

    def view_replacement(self) -> Any:
        from accesscontrol.rest.api.me_actions_explain import QuestionSerializer

        steps = {"type": "array", "items": {"type": "object"}}
        answer = {
            "type": "object",
            "properties": {"allowed": {"type": "boolean"}, "text": {"type": "string"}, "steps": steps},
        }
        return _with_schema(self.target_class, parameters=[QuestionSerializer], responses={200: answer})


class People(OpenApiViewExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes the routes about people, and those that say what a form can offer."""

    target_class = "accesscontrol.rest.api.me_actions_explain.SignedInView"
    match_subclasses = True
    priority = -1

    def view_replacement(self) -> Any:
        from accesscontrol.rest.api import offers, people

        page = {"count": serializers.IntegerField(), "results": people.NamedRowSerializer(many=True)}
        page |= {name: serializers.URLField(allow_null=True) for name in ("next", "previous")}
        leaving = {"responses": people.LeavingSerializer}
        described: dict[Any, dict[str, dict[str, Any]]] = {
            people.PeopleView: {
                "get": {"responses": inline_serializer("People", page), "operation_id": "access_people_list"}
            },
            people.PersonView: {"get": {"responses": people.PersonSerializer}},
            people.RemoveAccessView: {
                "get": {"parameters": [people.TenantSerializer], **leaving},
                "post": {"request": people.TenantSerializer, **leaving},
            },
            people.MembersView: {
                "post": {"request": people.NewMemberSerializer, "responses": {201: people.NamedRowSerializer}}
            },
            offers.AssignableRolesView: {
                "get": {"parameters": [offers.ScopeSerializer], "responses": offers.AssignableRoleSerializer(many=True)}
            },
            offers.ConditionsView: {
                "get": {"parameters": [offers.ModelSerializer], "responses": offers.ConditionFieldSerializer(many=True)}
            },
        }
        methods = {name: extend_schema(**each) for name, each in described.get(self.target, {}).items()}
        return extend_schema_view(**methods)(_with_schema(self.target))


class Previews(OpenApiViewExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes the response of the `preview/` routes."""

    target_class = "accesscontrol.rest.api.previews.Previewing"
    match_subclasses = True

    def view_replacement(self) -> Any:
        from accesscontrol.rest.api.previews import PreviewSerializer

        return _with_schema(self.target, responses={200: PreviewSerializer})


class Events(OpenApiViewExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes `events/export/` as CSV that takes the list's filters."""

    target_class = "accesscontrol.rest.api.events.AuditEventViewSet"

    def view_replacement(self) -> Any:
        view: Any = self.target_class
        export = extend_schema(filters=True, responses={(200, "text/csv"): str})
        return extend_schema_view(export=export)(type(view.__name__, (view,), {"__doc__": view.__doc__}))


class RealmTokens(OpenApiAuthenticationExtension):  # type: ignore[no-untyped-call]  # as above
    """Describes `RealmTokenAuthentication` as a bearer scheme."""

    target_class = "accesscontrol.rest.authentication.RealmTokenAuthentication"
    name = "realmToken"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"}

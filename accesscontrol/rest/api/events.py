"""The read-only route `events/`: the audit trail, with the text, the search and the export that the admin has."""

from __future__ import annotations

from typing import Any

from django import forms
from django.db.models import QuerySet
from django.http import HttpResponseBase
from django.utils.translation import gettext as _
from rest_framework import exceptions, filters, serializers, viewsets
from rest_framework.decorators import action
from rest_framework.request import Request

from accesscontrol import bypass
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing.trail.export import csv_response
from accesscontrol.managing.trail.search import EventSearch
from accesscontrol.managing.trail.text import describe_events
from accesscontrol.models import AuditEvent
from accesscontrol.models.records import content_type_id, primary_database
from accesscontrol.models.row_keys import canonical_text, key_column, to_stored
from accesscontrol.rest.api.viewsets import Pages
from accesscontrol.rest.permissions import HasAccess


class EventFilter(filters.BaseFilterBackend):
    """Applies the admin's search, and `model` and `row` as the other lists have them."""

    def filter_queryset(self, request: Request, queryset: Any, view: Any) -> Any:
        search, given = EventSearch(access(request), request.query_params), request.query_params
        if not search.is_valid():
            raise exceptions.ValidationError({name: [*map(str, errors)] for name, errors in search.errors.items()})
        events = queryset.filter(search.condition)
        if not given.get("model"):
            if given.get("row"):
                raise InvalidInput(_("Filtering by %(name)s needs model too.") % {"name": "row"}, "model")
            return events
        policy = user_input.policy_named(given["model"])
        if given.get("row"):
            key = to_stored(policy.key, user_input.parse_key(policy, given["row"]))
            events = events.filter(**{key_column(policy.key): key})
        return events.filter(content_type_id=content_type_id(policy.model))

    def get_schema_operation_parameters(self, view: Any) -> list[Any]:
        fields: dict[str, Any] = {**EventSearch.base_fields, "model": None, "row": None}
        return [{"name": name, "required": False, "in": "query", "schema": _schema(it)} for name, it in fields.items()]


def _schema(field: Any) -> dict[str, Any]:
    if isinstance(field, forms.DateField):
        return {"type": "string", "format": "date"}
    choices = [value for value, _label in getattr(field, "choices", ()) if value]
    return {"type": "string", "enum": choices} if choices else {"type": "string"}


class AuditChangeSerializer(serializers.Serializer[Any]):
    name = serializers.CharField()
    label = serializers.CharField()  # type: ignore[assignment]  # the metaclass takes declared fields off the class
    before = serializers.CharField(allow_blank=True)
    after = serializers.CharField(allow_blank=True)


class AuditEventSerializer(serializers.Serializer[AuditEvent]):
    """An event as text. The stored JSON is not sent, since it has names that may be hidden from the caller."""

    id = serializers.IntegerField()
    time = serializers.DateTimeField()
    kind = serializers.CharField()
    verb = serializers.CharField()
    model = serializers.SerializerMethodField()
    row = serializers.SerializerMethodField()
    title = serializers.CharField(source="text.title")
    author = serializers.CharField(source="text.author", allow_blank=True)
    recipient = serializers.CharField(source="text.recipient", allow_blank=True)
    target = serializers.CharField(source="text.target")
    summary = serializers.CharField(source="text.summary", allow_blank=True)
    changes = AuditChangeSerializer(source="text.changes", many=True)

    def get_model(self, event: AuditEvent) -> str | None:
        return None if (model := event.target_model) is None else model._meta.label_lower

    def get_row(self, event: AuditEvent) -> str | None:
        return None if event.key is None else canonical_text(event.key)


class AuditEventViewSet(viewsets.ReadOnlyModelViewSet[AuditEvent]):
    """Each change to who has access, newest first."""

    queryset = AuditEvent.objects.order_by("-pk")
    serializer_class = AuditEventSerializer
    permission_classes = (HasAccess,)
    pagination_class = Pages
    filter_backends = (EventFilter,)
    access_actions = {"export": "list"}

    @bypass.unreported
    def dispatch(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        return super().dispatch(request, *args, **kwargs)

    def get_queryset(self) -> QuerySet[AuditEvent]:
        return super().get_queryset().using(primary_database())

    def get_serializer(self, *args: Any, **kwargs: Any) -> Any:
        if args:
            events: list[Any] = args[0] if kwargs.get("many") else [args[0]]
            for event, text in zip(events, describe_events(access(self.request), events), strict=True):
                event.text = text
        return super().get_serializer(*args, **kwargs)

    def perform_content_negotiation(self, request: Request, force: bool = False) -> Any:
        """A client of the export may accept nothing but CSV, and still has to be told of an error."""
        return super().perform_content_negotiation(request, force or self.action == "export")

    @action(detail=False, pagination_class=None)
    def export(self, request: Request) -> HttpResponseBase:
        """All the events that match, as CSV."""
        return csv_response(access(request), self.filter_queryset(self.get_queryset()))

"""The `preview/` routes. Each takes the request that would change something, and answers with its effects instead."""

from __future__ import annotations

from typing import Any

from django.urls import URLPattern, path
from django.utils.translation import gettext as _
from rest_framework import serializers, status
from rest_framework.response import Response

from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.managing.people import preview
from accesscontrol.rest.api.viewsets import ManagedViewSet


class EffectSerializer(serializers.Serializer[Any]):
    gained = serializers.BooleanField()
    text = serializers.CharField()
    model = serializers.CharField(allow_null=True)
    action = serializers.CharField()
    field = serializers.CharField(allow_null=True)
    people = serializers.IntegerField()
    rows = serializers.IntegerField(allow_null=True)
    some_people = serializers.ListField(child=serializers.CharField())
    some_rows = serializers.ListField(child=serializers.CharField())


class PreviewSerializer(serializers.Serializer[Any]):
    effects = EffectSerializer(many=True)
    not_compared = serializers.IntegerField()
    is_estimate = serializers.BooleanField()


class Previewing(ManagedViewSet):
    """Who would gain and who would lose what by this request. Nothing is saved."""

    def dispatch(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        """The view runs as ever, with all its checks, in a transaction that is rolled back."""
        run, answers = super().dispatch, []

        def change() -> bool:
            answers.append(run(request, *args, **kwargs))
            return request.method != "OPTIONS" and status.is_success(answers[0].status_code)

        if (after := preview.holdings_after(change)) is None:
            return answers[0]
        self.response = self.finalize_response(
            self.request, Response(PreviewSerializer(preview.compare(access(self.request), after)).data)
        )
        return self.response

    def _require_whole_model(self, *records: Any) -> None:
        if any(getattr(record, "key", None) is not None for record in records):
            raise InvalidInput(_("Only a grant on a whole model has a preview."), "row")

    def perform_create(self, serializer: Any) -> None:
        self._require_whole_model(getattr(serializer, "record", None))
        super().perform_create(serializer)

    def perform_update(self, serializer: Any) -> None:
        self._require_whole_model(getattr(serializer, "record", None), serializer.instance)
        super().perform_update(serializer)

    def perform_destroy(self, instance: Any) -> None:
        self._require_whole_model(instance)
        preview.take_away(access(self.request), instance)


def routes(prefix: str, viewset: type[ManagedViewSet]) -> list[URLPattern]:
    """The previews of adding one of the viewset's rows, and of changing or deleting one."""
    view: Any = type(
        f"{viewset.__name__}Preview", (Previewing, viewset), {"__doc__": Previewing.__doc__, "__module__": __name__}
    )
    stored = {"put": "update", "patch": "partial_update", "delete": "destroy"}
    return [
        path(f"{prefix}/preview/", view.as_view({"post": "create"}, detail=False), name=f"{prefix}-preview"),
        path(f"{prefix}/<str:pk>/preview/", view.as_view(stored, detail=True), name=f"{prefix}-detail-preview"),
    ]

"""The management API's viewsets. `HasAccess` guards them like any other, which applies the delegation cap too."""

from __future__ import annotations

from typing import Any, cast

from django.db.models import QuerySet
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework import pagination, viewsets

from accesscontrol import bypass
from accesscontrol.granting import api, user_input
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import primary_database
from accesscontrol.rest.api import filters, serializers
from accesscontrol.rest.guard.view import ViewGuard
from accesscontrol.rest.permissions import HasAccess
from accesscontrol.rest.request_checks import checks_of


class Pages(pagination.PageNumberPagination):
    page_size = 100
    page_size_query_param = "page_size"
    max_page_size = 1000


class ManagedViewSet(viewsets.ModelViewSet[Any]):
    permission_classes = (HasAccess,)
    pagination_class = Pages
    filter_backends = (DjangoFilterBackend,)

    @bypass.unreported
    def dispatch(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        return super().dispatch(request, *args, **kwargs)

    def get_queryset(self) -> QuerySet[Any]:
        """From the primary, or a grant could not be revoked until the replica had it."""
        return super().get_queryset().using(primary_database())


class RecordViewSet(ManagedViewSet):
    def perform_create(self, serializer: Any) -> None:
        """As in Python, giving again adds to the record that is there."""
        guard = cast(ViewGuard, checks_of(self, self.request).ensure_guard())
        with serializers.as_field_errors():
            api.add([serializer.record], guard.access)
        serializer.instance = bypass.unenforced(user_input.stored_duplicate)(serializer.record)
        guard.output_guard.assume_visible([serializer.instance])


class GrantViewSet(RecordViewSet):
    """Who is granted what."""

    queryset = Grant.objects.select_related("role").order_by("pk")
    serializer_class = serializers.GrantSerializer
    filterset_class = filters.GrantFilter


class AssignmentViewSet(RecordViewSet):
    """Who holds which role, and where."""

    queryset = Assignment.objects.select_related("role").order_by("pk")
    serializer_class = serializers.AssignmentSerializer
    filterset_class = filters.AssignmentFilter


class RestrictionViewSet(RecordViewSet):
    """What each role's holders are limited to."""

    queryset = Restriction.objects.select_related("role").order_by("pk")
    serializer_class = serializers.RestrictionSerializer
    filterset_class = filters.RestrictionFilter


class RoleViewSet(ManagedViewSet):
    """Roles, and the roles they include."""

    queryset = Role.objects.order_by("pk")
    serializer_class = serializers.RoleSerializer
    filterset_class = filters.RoleFilter

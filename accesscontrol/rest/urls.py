"""The routes of the management API. Add them with `include("accesscontrol.rest.urls")`."""

from django.urls import path
from rest_framework.routers import SimpleRouter

from accesscontrol.rest.api import events, me_actions_explain, viewsets

app_name = "accesscontrol"

_router = SimpleRouter()
_router.register("grants", viewsets.GrantViewSet)
_router.register("roles", viewsets.RoleViewSet)
_router.register("assignments", viewsets.AssignmentViewSet)
_router.register("restrictions", viewsets.RestrictionViewSet)
_router.register("events", events.AuditEventViewSet)

urlpatterns = [
    *_router.urls,
    path("me/", me_actions_explain.MeView.as_view(), name="me"),
    path("explain/", me_actions_explain.ExplainView.as_view(), name="explain"),
    path("actions/", me_actions_explain.ActionsView.as_view(), name="actions"),
]

"""The routes of the management API. Add them with `include("accesscontrol.rest.urls")`."""

from django.urls import path
from rest_framework.routers import SimpleRouter

from accesscontrol.rest.api import events, me_actions_explain, offers, people, previews, viewsets

app_name = "accesscontrol"

_router = SimpleRouter()
_router.register("grants", viewsets.GrantViewSet)
_router.register("roles", viewsets.RoleViewSet)
_router.register("assignments", viewsets.AssignmentViewSet)
_router.register("restrictions", viewsets.RestrictionViewSet)
_router.register("events", events.AuditEventViewSet)

urlpatterns = [
    # Before the router's, which would take these words for keys.
    path("roles/assignable/", offers.AssignableRolesView.as_view(), name="assignable-roles"),
    *previews.routes("roles", viewsets.RoleViewSet),
    *previews.routes("restrictions", viewsets.RestrictionViewSet),
    *previews.routes("grants", viewsets.GrantViewSet),
    *_router.urls,
    path("conditions/", offers.ConditionsView.as_view(), name="conditions"),
    path("members/", people.MembersView.as_view(), name="members"),
    path("people/", people.PeopleView.as_view(), name="people"),
    path("people/<str:key>/", people.PersonView.as_view(), name="person"),
    path("people/<str:key>/remove-access/", people.RemoveAccessView.as_view(), name="remove-access"),
    path("me/", me_actions_explain.MeView.as_view(), name="me"),
    path("explain/", me_actions_explain.ExplainView.as_view(), name="explain"),
    path("actions/", me_actions_explain.ActionsView.as_view(), name="actions"),
]

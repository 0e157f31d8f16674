from django.contrib import admin
from django.contrib.auth.views import LoginView
from django.urls import include, path
from django.views.generic import RedirectView
from drf_spectacular.views import SpectacularAPIView
from rest_framework.routers import DefaultRouter

from example_project.workspace import api, ninja_api, pages

router = DefaultRouter()
router.register("projects", api.ProjectViewSet)
router.register("documents", api.DocumentViewSet)
router.register("drafts", api.DraftViewSet, basename="draft")
router.register("tags", api.TagViewSet)
router.register("activity", api.ActivityViewSet)
router.register("announcements", api.AnnouncementViewSet)

page_patterns = [
    path("documents/", pages.DocumentList.as_view(), name="list"),
    path("documents/export/", pages.export, name="export"),
    path("documents/new/", pages.DocumentCreate.as_view(), name="new"),
    path("documents/<int:pk>/", pages.DocumentDetail.as_view(), name="detail"),
    path("documents/<int:pk>/edit/", pages.DocumentUpdate.as_view(), name="edit"),
    path("documents/<int:pk>/delete/", pages.DocumentDelete.as_view(), name="delete"),
    path("documents/<int:pk>/publish/", pages.publish, name="publish"),
    path("report/", pages.Report.as_view(), name="report"),
]

urlpatterns = [
    path("", RedirectView.as_view(pattern_name="pages:list")),
    path("", include((page_patterns, "pages"))),
    path("admin/", admin.site.urls),
    path("api/", include(router.urls)),
    path("api/outline/", api.outline),
    path("api/access/", include("accesscontrol.rest.urls")),
    path("api/schema/", SpectacularAPIView.as_view()),
    path("ninja/", ninja_api.api.urls),
    path("accounts/login/", LoginView.as_view(template_name="workspace/login.html"), name="login"),
    path("accounts/", include("rest_framework.urls")),
]

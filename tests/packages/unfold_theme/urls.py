from django.contrib import admin
from django.urls import path
from unfold.admin import ModelAdmin

from accesscontrol.admin import AccessAdminMixin
from tests.app.models import Desk, Paper


@admin.register(Desk, Paper)
class NamedAdmin(AccessAdminMixin, ModelAdmin):
    search_fields = ["name"]
    fields = ["name"]


urlpatterns = [path("admin/", admin.site.urls)]

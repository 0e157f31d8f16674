from django.contrib import admin
from django.urls import path

from tests.packages.admin_addons.admin import plain

urlpatterns = [path("admin/", admin.site.urls), path("plain/", plain.urls)]

from django.urls import include, path

urlpatterns = [path("", include("accesscontrol.rest.urls"))]

from django.db.models import Sum
from django.http import HttpResponse
from django.urls import path
from rest_framework import routers, serializers, viewsets

from accesscontrol.rest import HasAccess
from accesscontrol.shortcuts import get_allowed_or_404
from tests.scenarios.models import File, Membership

QUOTA = 100


def given_values(request):
    used = File.objects.filter(folder__owner=request.user.pk).aggregate(total=Sum("size"))["total"]
    return {"share": request.GET.get("share"), "free_space": QUOTA - (used or 0)}


def download(request, pk):
    return HttpResponse(get_allowed_or_404(request, "view", File, pk=pk).name)


def viewset(model):
    meta = type("Meta", (), {"model": model, "fields": "__all__"})
    serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta})
    options = {"queryset": model.objects.all(), "serializer_class": serializer, "permission_classes": [HasAccess]}
    return type("ViewSet", (viewsets.ModelViewSet,), options)


router = routers.SimpleRouter()
router.register("files", viewset(File))
router.register("memberships", viewset(Membership))
urlpatterns = [path("download/<int:pk>/", download), *router.urls]

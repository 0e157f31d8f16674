from rest_framework import routers, serializers, viewsets

from accesscontrol.rest import HasAccess
from tests.packages.shapes.models import Article, Asset, Person

router = routers.SimpleRouter()
for model, fields in [(Asset, ["name", "price"]), (Person, ["groups"]), (Article, ["id"])]:
    meta = type("Meta", (), {"model": model, "fields": fields})
    attributes = {
        "queryset": model.objects.all(),
        "serializer_class": type("Serializer", (serializers.ModelSerializer,), {"Meta": meta}),
        "permission_classes": [HasAccess],
    }
    router.register(model._meta.model_name, type("ViewSet", (viewsets.ModelViewSet,), attributes))
urlpatterns = router.urls

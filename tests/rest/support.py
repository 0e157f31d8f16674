from rest_framework import serializers, viewsets

from accesscontrol.rest import HasAccess
from tests.app.models import Doc

DENIED = (403, "PERMISSION_DENIED")


def serializer(model=Doc, fields="__all__", meta=None, **declared):
    options = type("Meta", (), {"model": model, "fields": fields, **(meta or {})})
    return type(f"{model.__name__}Serializer", (serializers.ModelSerializer,), {"Meta": options, **declared})


def viewset(model=Doc, serializer_class=None, base=viewsets.ModelViewSet, **attributes):
    defaults = {
        "queryset": model.objects.order_by("pk"),
        "serializer_class": serializer_class or serializer(model),
        "permission_classes": [HasAccess],
    }
    return type(f"{model.__name__}ViewSet", (base,), defaults | attributes)


def names(response):
    assert response.status_code == 200, response.content
    body = response.json()
    return [row["name"] for row in (body["results"] if isinstance(body, dict) else body)]


def outcome(response):
    return response.status_code, response.json().get("code")


def stored(row):
    return type(row)._base_manager.get(pk=row.pk)


# Every field of a document.
Full = serializer()


def plain(**declared):
    """A serializer class that has no model."""
    return type("Plain", (serializers.Serializer,), declared)


def text(**options):
    return serializers.CharField(required=False, **options)

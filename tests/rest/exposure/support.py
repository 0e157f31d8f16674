from rest_framework.decorators import action
from rest_framework.response import Response

from accesscontrol.rest import HasAccess, IsExposed
from tests.rest.support import viewset

BOTH = {"permission_classes": [IsExposed, HasAccess]}


class Docs(viewset(**BOTH)):
    signed_ids = True
    exposed_by = {"*": ["staff", "customer"]}
    access_actions = {"set_reviewer": "change", "reviewers": "view"}
    required_flags = {"reviewers": ["create", "update"], "publish": []}

    @action(detail=True, methods=["put", "delete"])
    def set_reviewer(self, request, pk):
        return Response({})

    @action(detail=True)
    def reviewers(self, request, pk):
        return Response([])

    @action(detail=True, methods=["post"])
    def publish(self, request, pk):
        return Response({})

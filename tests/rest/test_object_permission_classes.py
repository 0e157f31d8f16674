"""`HasAccess` joined with classes that judge single rows. The system check reports these; a server may run none."""

import pytest
from django.conf import settings
from rest_framework.permissions import OR, BasePermission, IsAdminUser, IsAuthenticated

from accesscontrol.rest import HasAccess
from tests import factories
from tests.app.models import Doc
from tests.rest.support import names, viewset


class IsOwner(BasePermission):
    def has_object_permission(self, request, view, obj):
        return True


class Strict(HasAccess):
    def has_permission(self, request, view):
        return request.user.is_staff and super().has_permission(request, view)


@pytest.mark.parametrize(
    "attributes",
    [
        {"permission_classes": [IsAdminUser | IsOwner | HasAccess]},
        {"permission_classes": [(IsAuthenticated & IsOwner) | HasAccess]},
        {"permission_classes": [IsOwner | (IsAuthenticated & HasAccess)]},
        {"permission_classes": [(IsAdminUser & HasAccess) | IsOwner]},
        {"permission_classes": [Strict | IsOwner]},
        {"get_permissions": lambda self: [OR(IsOwner(), HasAccess())]},
    ],
)
def test_the_policy_decides_wherever_it_stands(w, editor, api, serve, attributes):
    serve(docs=viewset(**attributes))
    assert names(editor.get("/docs/")) == ["doc-a1", "doc-a2"]
    assert [editor.get(f"/docs/{row.pk}/").status_code for row in (w.a1, w.b1)] == [200, 404]
    assert editor.delete(f"/docs/{w.a1.pk}/").status_code == 403
    assert api(w.bob).post("/docs/", {"name": "x", "project": w.pA.pk}).status_code == 403
    assert api(None).get("/docs/").status_code == 401
    assert Doc.objects.count() == 3


def test_a_class_that_judges_callers_still_lets_them_past(w, api, serve):
    admin = api(factories.UserFactory(is_staff=True))
    serve(docs=viewset(permission_classes=[IsAdminUser | IsOwner | HasAccess]))
    # Past the guard, but not past enforcement.
    assert len(names(admin.get("/docs/"))) == (0 if settings.ENFORCED else 3)
    serve(docs=viewset(permission_classes=[IsAdminUser | IsOwner]))
    assert len(names(api(w.bob).get("/docs/"))) == (0 if settings.ENFORCED else 3)

"""Error responses carry a code and name nothing hidden."""

import pytest
from django.db.models import ProtectedError, RestrictedError
from rest_framework.exceptions import NotAuthenticated, PermissionDenied

from accesscontrol import grant
from tests.rest.support import outcome, viewset


class TestErrorsThatTheViewRaises:
    @pytest.mark.parametrize(
        ("error", "code"), [(PermissionDenied, "PERMISSION_DENIED"), (NotAuthenticated, "AUTHENTICATION_REQUIRED")]
    )
    def test_drfs_own_refusals_get_a_code(self, w, editor, serve, error, code):
        def listing(self, request):
            raise error("No.")

        serve(docs=viewset(list=listing))
        assert editor.get("/docs/").json() == {"detail": "No.", "code": code}

    @pytest.mark.parametrize("error", [ProtectedError, RestrictedError])
    def test_a_blocked_delete_does_not_name_what_blocks_it(self, w, editor, serve, error):
        def perform_destroy(self, row):
            raise error(f"Blocked by {w.b1}", {w.b1})

        serve(docs=viewset(perform_destroy=perform_destroy))
        grant(w.alice, "delete", on=w.a1)
        response = editor.delete(f"/docs/{w.a1.pk}/")
        assert (outcome(response), "doc-b1" in response.text) == ((409, "PROTECTED"), False)

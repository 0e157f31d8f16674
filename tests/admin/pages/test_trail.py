"""The pages of the audit trail."""

import pytest
from django.contrib.auth.models import User

from accesscontrol import grant
from accesscontrol.models import AuditEvent
from tests.admin.support import OURS, edit

pytestmark = pytest.mark.usefixtures("pages")


def test_the_audit_trail_is_readable_and_read_only(w, root):
    grant(w.bob, "view", on=w.a1, by=User.objects.get(pk=w.alice.pk))
    grant(w.bob, "change", on=w.a1)
    event = AuditEvent.objects.latest("pk")
    page = root.get(f"{OURS}auditevent/").text
    assert "bob · actions: view → change, view" in page and "Doc: doc-a1" in page
    assert "<td>view</td><td>change, view</td>" in root.get(edit(event)).text
    assert root.get(f"{OURS}auditevent/?q=alice&on=app.doc&verb__exact=created").context["cl"].result_count == 1
    assert root.get(f"{OURS}auditevent/?by_name__startswith=a").status_code == 400
    for url in (edit(event), edit(event, "delete"), f"{OURS}auditevent/add/"):
        assert root.post(url, {"post": "yes"}).status_code == 403
    w.bob.delete()
    assert "bob" in root.get(edit(event)).text


def test_the_trail_does_not_name_the_row_that_took_a_deleted_ones_key(w, root):
    grant(w.bob, "view", on=w.a1)
    key = w.a1.pk
    w.a1.delete()
    w.pB.docs.create(pk=key, name="successor")
    text = root.get(f"{OURS}auditevent/").text
    assert f"Doc #{key}" in text and "successor" not in text

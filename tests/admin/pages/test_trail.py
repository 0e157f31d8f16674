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
    assert "Actions: view → change, view" in page and "Doc: doc-a1" in page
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
    assert "Doc: doc-a1" in text and "successor" not in text


def test_the_search_form_is_labelled_and_the_export_link_keeps_the_filters(w, root):
    page = root.get(f"{OURS}auditevent/?q=doc&on=app.doc&recipient=bob").text
    for name in ("recipient", "target", "author", "since", "until", "kind", "verb"):
        assert f'<label for="id_search_{name}">' in page
    assert 'type="hidden" name="q" value="doc"' in page and 'type="hidden" name="on" value="app.doc"' in page
    assert f'href="{OURS}auditevent/export/?on=app.doc&amp;q=doc&amp;recipient=bob">Export CSV' in page


def test_the_export_takes_no_lookup_that_the_list_refuses(w, root):
    for query in ("by_name__startswith=a", "after__holder__name=bob", "target_name=x", "target__gt=a", "time__gte=x"):
        assert root.get(f"{OURS}auditevent/export/?{query}").status_code == 400


def test_the_export_is_for_staff_who_may_view_events(staff):
    assert staff.get(f"{OURS}auditevent/export/").status_code == 403
    staff.logout()
    assert "login" in staff.get(f"{OURS}auditevent/export/").url

import csv
import io
from html import unescape

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.test import Client
from django.urls import include, path
from rest_framework.test import APIClient

from accesscontrol import assign, grant
from accesscontrol.admin import register_admins
from accesscontrol.models import AuditEvent
from tests.admin.support import OURS
from tests.factories import UserFactory


class Reader:
    """Reads the audit trail as one user does: in the admin, or over REST."""

    def __init__(self, user, in_admin):
        self.in_admin, self.url = in_admin, f"{OURS}auditevent/" if in_admin else "/access/events/"
        self.client = Client() if in_admin else APIClient()
        User.objects.filter(pk=user.pk).update(is_staff=True)
        (self.client.force_login if in_admin else self.client.force_authenticate)(user)

    def get(self, page="", **query):
        return self.client.get(self.url + page, query)

    def lines(self, **query):
        """The title, the recipient and the target of each event."""
        response = self.get(**query)
        assert response.status_code == 200
        if self.in_admin:
            found = [vars(event._text) for event in response.context["cl"].result_list]
        else:
            found = response.json()["results"]
        return [(each["title"], each["recipient"], each["target"]) for each in found]

    def exported(self, **query):
        content = b"".join(self.get("export/", **query).streaming_content)
        assert content.startswith(b"\xef\xbb\xbf")
        return list(csv.reader(io.StringIO(content.decode("utf-8-sig"), newline="")))

    def everything(self):
        """The list, the export and each event's own page."""
        pages = ["", *(f"{pk}/{'change/' * self.in_admin}" for pk in AuditEvent.objects.values_list("pk", flat=True))]
        return " ".join(unescape(self.get(page).text) for page in pages) + str(self.exported())


@pytest.fixture(params=["admin", "rest"])
def reader(request, serve):
    register_admins(site := admin.AdminSite())
    serve(path("admin/", site.urls), path("access/", include("accesscontrol.rest.urls")))
    return lambda user: Reader(user, request.param == "admin")


@pytest.fixture
def trail(shops, reader):
    """Alice manages the north, where Bob is a member, and Carol the south, with Sven. Nothing is recorded yet."""
    w, shops.sven = shops, UserFactory(username="sven")
    w.north.members.add(w.bob)
    w.south.members.add(w.carol, w.sven)
    assign(w.alice, "permission-manager", on=w.north)
    assign(w.carol, "permission-manager", on=w.south)
    AuditEvent.objects.all().delete()
    grant(w.sven, "view", on=w.south_product)
    return reader(w.alice)

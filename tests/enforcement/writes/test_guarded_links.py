"""Many-to-many writes in guarded views, in a project that has not turned enforcement on."""

import pytest
from django.contrib.admin import AdminSite
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.views import generic
from rest_framework.test import APIClient

from accesscontrol import grant
from tests.admin.support import guarded
from tests.app.models import Pal, Tag
from tests.enforcement.support import names
from tests.rest.support import serializer, viewset
from tests.views.support import view


@pytest.fixture(autouse=True)
def not_enforcing(settings, policy):
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if not each.endswith("EnforcementMiddleware")]
    policy(Pal)


@pytest.fixture
def send(w, serve, client):
    """send(via, row, field, members) submits the field, and returns the number of queries."""
    w.alice.is_staff = True
    w.alice.save()
    client.force_login(w.alice)
    (api := APIClient()).force_authenticate(w.alice)

    def submit(via, row, field, members):
        model, fields, site = type(row), ["name", field], AdminSite()
        site.register(model, guarded(fields=fields))
        edit = view(generic.UpdateView, queryset=model.objects.all(), fields=fields)
        serve(path("admin/", site.urls), path("<int:pk>/", edit), rows=viewset(model, serializer(model, fields)))
        method, url, status = {
            "rest": (api.patch, f"/rows/{row.pk}/", 200),
            "view": (client.post, f"/{row.pk}/", 302),
            "admin": (client.post, f"/admin/app/{model._meta.model_name}/{row.pk}/change/", 302),
        }[via]
        with CaptureQueriesContext(connection) as queries:
            assert method(url, {"name": "new", field: [each.pk for each in members]}).status_code == status
        return len(queries)

    return submit


@pytest.mark.parametrize("change", range(4), ids=["unchanged", "add", "remove", "both"])
@pytest.mark.parametrize(
    ("via", "field", "counts"),
    [
        ("rest", "tags", [14, 18, 16, 20]),
        ("rest", "friends", [14, 19, 16, 21]),
        ("view", "tags", [14, 17, 17, 20]),
        ("view", "friends", [14, 18, 17, 21]),
        ("admin", "tags", [16, 19, 19, 22]),
        ("admin", "friends", [16, 20, 19, 23]),
    ],
)
def test_query_counts(w, send, via, field, counts, change):
    row, other = (w.a1, Tag) if field == "tags" else (Pal.objects.create(), Pal)
    members = {name: other.objects.create(name=name) for name in "abc"}
    getattr(row, field).add(members["a"], members["b"])
    grant(w.alice, ["view", "change"], on=row)
    grant(w.alice, "view", on=list(members.values()))
    wanted = ["ab", "abc", "a", "ac"][change]
    assert send(via, row, field, [members[name] for name in wanted]) <= counts[change]
    assert names(getattr(row, field).all()) == list(wanted)


def test_a_hidden_member_of_a_symmetrical_field_stays_in_both_directions(w, serve):
    def update(self, row, data):
        row.friends.clear()
        return row

    row, seen, hidden = (Pal.objects.create(name=name) for name in ("row", "seen", "hidden"))
    row.friends.add(seen, hidden)
    grant(w.alice, ["view", "change"], on=row)
    grant(w.alice, "view", on=seen)
    serve(rows=viewset(Pal, serializer(Pal, ["name", "friends"], update=update)))
    (api := APIClient()).force_authenticate(w.alice)
    assert api.patch(f"/rows/{row.pk}/", {}).status_code == 200
    assert [names(each.friends.all()) for each in (row, seen, hidden)] == [["hidden"], [], ["row"]]

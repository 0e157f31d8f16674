import pytest
from django.contrib.admin import AdminSite
from django.contrib.auth.models import User
from django.urls import path

from accesscontrol import assign
from tests.admin.support import DOCS, guarded, whole_site
from tests.app.models import Doc, Org, Project, Tag


@pytest.fixture
def staff(w, client):
    """The client is signed in as alice, who is staff and has no access yet."""
    User.objects.update(is_staff=True)
    w.alice.refresh_from_db()
    client.force_login(w.alice)
    return client


@pytest.fixture
def admins(serve):
    """admins((Doc, DocAdmin), ...) serves a site with just these at /admin/, for one test."""

    def register(*pairs):
        site = AdminSite()
        for model, admin in pairs:
            site.register(model, admin)
        serve(path("admin/", site.urls))
        return site

    return register


@pytest.fixture
def pages(serve):
    return whole_site(serve)


@pytest.fixture
def root(w, staff, pages):
    """Alice is a superuser."""
    User.objects.filter(pk=w.alice.pk).update(is_superuser=True)
    return staff


@pytest.fixture
def site(w, admins):
    """Alice is an editor of pA. `site(**options)` changes the admin of documents."""
    assign(w.alice, "editor", on=w.pA)
    w.edit = f"{DOCS}{w.a1.pk}/change/"
    w.body = {"name": "new", "project": w.pA.pk, "status": "draft", "pages": 1}

    def serve(project=None, **attributes):
        return admins(
            (Doc, guarded(**attributes)), (Project, guarded(**project or {})), (Tag, guarded()), (Org, guarded())
        )

    serve()
    return serve

import pytest
from django.contrib.admin import ModelAdmin
from django.contrib.auth.models import User


@pytest.fixture
def alice(db, client):
    """She is signed in to the admin, and has no access."""
    user = User.objects.create(username="alice", is_staff=True)
    client.force_login(user)
    return user


@pytest.fixture(params=["admin", "plain"])
def site(request, monkeypatch):
    """The root of the models' pages. The admins without the mixin let anyone in, so only enforcement protects them."""
    for action in ("view", "add", "change", "delete"):
        monkeypatch.setattr(ModelAdmin, f"has_{action}_permission", lambda *args, **kwargs: True)
    return f"/{request.param}/admin_addons"

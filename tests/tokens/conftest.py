import pytest
from django.urls import path
from rest_framework.authentication import SessionAuthentication

from accesscontrol import grant
from accesscontrol.models import Membership, Realm
from accesscontrol.rest import RealmTokenAuthentication
from accesscontrol.rest.api.me_actions_explain import MeView
from accesscontrol.tokens import keys
from tests.app.models import Product, Shop
from tests.rest.support import viewset
from tests.tokens.support import key_server, pem, private_key


@pytest.fixture(autouse=True)
def trusted(shops, serve):
    """Both realms have a PEM key. Alice belongs to both, and may view every shop and product."""
    keys.key_sets.clear()
    shops.south.members.add(shops.alice)
    for slug in ("north", "south"):
        Realm.objects.filter(slug=slug).update(
            issuer=f"https://{slug}.test/", audience="api", public_key=pem(private_key(slug))
        )
    Membership.objects.update(subject="alice-sub")
    grant(shops.alice, "view", on=Shop)
    grant(shops.alice, "view", on=Product)
    tokens = {"authentication_classes": [RealmTokenAuthentication]}
    serve(
        path("me/", MeView.as_view(**tokens)),
        shops=viewset(Shop, **tokens),
        products=viewset(Product, authentication_classes=[SessionAuthentication, RealmTokenAuthentication]),
    )
    return shops


@pytest.fixture
def provider(trusted):
    """The north takes its keys from this server."""
    with key_server() as server:
        Realm.objects.filter(slug="north").update(public_key="", jwks_url=server.url)
        yield server

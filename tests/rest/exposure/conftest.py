import pytest

from accesscontrol import assign, grant
from accesscontrol.models import Actor, Membership


@pytest.fixture
def actors(shops, api):
    """Alice is staff and bob a customer. The policy lets both do everything to the documents of pA."""
    w = shops
    Actor.objects.create(slug="guest", public=True)
    for user, slug in [(w.alice, "staff"), (w.bob, "customer")]:
        actor = Actor.objects.create(slug=slug, realm=w.north)
        Membership.objects.update_or_create(realm=w.north, user=user, defaults={"actor": actor})
        assign(user, "editor", on=w.pA)
        grant(user, ["delete", "publish"], on=[w.a1, w.a2])
        setattr(w, slug, api(user))
    w.anonymous = api(None)

"""The pages of realms, with their actors, claim mappings and members."""

import pytest
from django.contrib.auth.models import User

from accesscontrol import access, assign, grant
from accesscontrol.models import ClaimMapping, Membership, Realm, Role
from tests.admin.support import OURS, edit, errors, offered, saved

pytestmark = pytest.mark.usefixtures("pages")
NO_INLINES = {f"{name}-{count}_FORMS": 0 for name in ("actors", "claim_mappings") for count in ("TOTAL", "INITIAL")}


def test_only_a_superuser_changes_the_trust_settings(shops, staff):
    w, sent = shops, {"slug": "north", "name": "new", "issuer": "https://issuer.test", "audience": "api", **NO_INLINES}
    assign(w.alice, "permission-manager", on=w.north)
    page = staff.get(edit(w.north)).text
    assert 'name="issuer"' not in page and "Members (1)" in page and "Add member" in page
    assert saved(staff.post(edit(w.north), sent))
    assert Realm.objects.values_list("name", "issuer").get(slug="north") == ("new", None)
    Realm.objects.filter(slug="north").update(issuer="unfinished")
    assert errors(staff.post(edit(w.north), sent))
    User.objects.update(is_superuser=True)
    assert saved(staff.post(edit(w.north), sent | {"jwks_url": "https://issuer.test/keys"}))
    assert Realm.objects.get(slug="north").audience == "api"


def test_claim_mappings_are_capped(shops, staff):
    w = shops
    assign(w.alice, "permission-manager", on=w.north)
    mapping = {"TOTAL_FORMS": 1, "0-claim": "team", "0-value": '"a"', "0-role": Role.objects.get(slug="viewer").pk}
    sent = {"slug": "north", **NO_INLINES} | {f"claim_mappings-{name}": value for name, value in mapping.items()}
    assert errors(staff.post(edit(w.north), sent | {"claim_mappings-0-everywhere": "on"}))
    assert not ClaimMapping.objects.exists()
    assert saved(staff.post(edit(w.north), sent))
    assert ClaimMapping.objects.get().realm == w.north


def test_a_superuser_adds_an_actor_and_a_member(shops, root):
    w = shops
    assert saved(root.post(f"{OURS}actor/add/", {"slug": "staff", "realm": w.south.pk}))
    assert offered(root, "accesscontrol.actor") == ["staff @ realm-south"]
    assert errors(root.post(f"{OURS}actor/add/", {"slug": "staff", "public": "on"}))
    sent = {"realm": w.south.pk, "user": w.bob.pk, "actor": w.south.actors.get().pk, "subject": "b"}
    assert "same realm" in errors(root.post(f"{OURS}membership/add/", sent | {"realm": w.north.pk}))[0]
    assert saved(root.post(f"{OURS}membership/add/", sent))
    assert root.get(f"{OURS}membership/?realm={w.south.pk}&q=bob").context["cl"].result_count == 1
    assert saved(root.post(edit(Membership.objects.get(user=w.bob), "delete"), {"post": "yes"}))


def test_a_manager_adds_only_visible_users_and_only_within_the_cap(shops, staff):
    w, url = shops, f"{OURS}membership/add/"
    w.south.members.add(w.alice, w.bob)
    grant(w.alice, ["view", "add"], on=Membership)
    grant(w.alice, "view", on=Realm)
    hidden, missing = (errors(staff.post(url, {"realm": w.north.pk, "user": key})) for key in (w.carol.pk, 10**9))
    assert hidden == missing != []
    assign(w.bob, "editor")
    assert "cannot give" in errors(staff.post(url, {"realm": w.north.pk, "user": w.bob.pk}))[0]
    assign(w.alice, "editor")
    assert saved(staff.post(url, {"realm": w.north.pk, "user": w.bob.pk}))
    assert access(w.bob).can("view", w.north_shop)

"""Access tokens are accepted as each provider shapes them, and the provider's other tokens are not."""

import pytest

from accesscontrol.models import Actor, Realm
from tests.rest.support import names, outcome
from tests.tokens.support import INVALID, bearing, pem, private_key, status, token, user_of

ACCESS = {
    "RFC 9068": {"headers": {"typ": "at+jwt"}, "client_id": "web", "jti": "1", "scope": "read"},
    "RFC 9068, in full": {"headers": {"typ": "Application/AT+JWT; charset=utf-8"}, "client_id": "web"},
    "JOSE": {"headers": {"typ": "JOSE"}, "client_id": "web"},
    "Keycloak": {"typ": "Bearer", "azp": "web", "aud": ["api", "account"], "nonce": "n", "sid": "s"},
    "Auth0": {"azp": "web", "aud": ["api", "https://north.test/userinfo"], "gty": "password"},
    "Entra ID 1.0": {"headers": {"x5t": "t"}, "appid": "web", "ver": "1.0", "idtyp": "user"},
    "Entra ID 2.0": {"azp": "web", "ver": "2.0", "scp": "read"},
    "Okta": {"headers": {"typ": None}, "cid": "web", "ver": 1, "jti": "AT.1", "scp": ["openid"]},
    "Okta, typed": {"headers": {"typ": "application/okta-internal-at+jwt"}, "cid": "web"},
    "Cognito, bound to a resource": {"headers": {"typ": None}, "token_use": "access", "client_id": "web"},
    "a project's own claims": {"azp": "web", "type": "employee", "token_type": ["x"], "events": ["fair"], "cnf": None},
}

OTHER = [
    *(
        {"headers": {"typ": name}}
        for name in (
            *("logout+jwt", "application/logout+jwt", "Logout+JWT", "id_token+jwt", "ID", "secevent+jwt", "dpop+jwt"),
            *("token-introspection+jwt", "oauth-authz-req+jwt", "rt+jwt", "chat+jwt", "text/jwt", ["JWT"], 0),
        )
    ),
    *({"typ": name} for name in ("ID", "id", "Logout", "Refresh", "Offline", "Serialized-ID", "DPoP", ["Bearer"])),
    {"token_use": "id"},
    {"token_use": "refresh"},
    {"token_type": "refresh"},
    {"tokenType": "refresh-token"},
    {"token_usage": "id_token"},
    {"token_usage": "identity_token"},
    {"token_type": "urn:ietf:params:oauth:token-type:id_token"},
    {"tokenName": "id_token"},
    {"type": "refresh"},
    {"events": {"http://schemas.openid.net/event/backchannel-logout": {}}},
    {"events": {}},
    {"headers": {"typ": "at+jwt"}, "typ": "ID"},
    {"cnf": {"jkt": "thumbprint"}},
    {"cnf": {"x5t#S256": "thumbprint"}},
]


@pytest.fixture(autouse=True)
def web(w, trusted):
    return Actor.objects.create(slug="customer", realm=w.north, client_id="web")


def actors(text):
    return bearing(text).get("/me/").json()["actors"]


@pytest.mark.parametrize("kind", ACCESS)
def test_an_access_token_is_accepted_with_its_actor(kind):
    assert actors(token(**ACCESS[kind])) == ["customer"]


@pytest.mark.parametrize("parts", OTHER, ids=repr)
def test_a_token_that_says_it_is_no_bearer_access_token_is_refused(parts):
    assert outcome(bearing(token(**parts)).get("/shops/")) == INVALID


def test_a_refused_token_creates_no_user(w):
    Realm.objects.update(create_users=True)
    assert status(token(sub="new", typ="ID")) == 401
    assert not w.north.memberships.filter(subject="new")


def cognito(client="web", **claims):
    return token(headers={"typ": None}, **{"aud": None, "token_use": "access", "client_id": client} | claims)


def north_expects(audience):
    Realm.objects.filter(slug="north").update(audience=audience)


class TestCognito:
    def test_the_app_client_is_the_audience(self, django_assert_num_queries):
        north_expects("web")
        assert names(bearing(cognito()).get("/shops/")) == ["shop-north"]
        assert actors(cognito()) == actors(cognito(azp="other")) == ["customer"]
        with django_assert_num_queries(2):
            user_of(cognito())

    @pytest.mark.parametrize(
        "claims",
        [
            *({"client_id": name} for name in ("other", "web ", "WEB", ["web"], None)),
            *({"token_use": use} for use in (None, "id", "Bearer")),
            *({"aud": audience} for audience in ("other", "", [])),
            {"client_id": None, "azp": "web"},
            {"client_id": None, "aud": "web", "token_use": "id"},
        ],
        ids=repr,
    )
    @pytest.mark.parametrize("audience", ["web", "https://north.test/"])
    def test_nothing_else_stands_in_for_an_audience(self, audience, claims):
        north_expects(audience)
        assert outcome(bearing(cognito(**claims)).get("/shops/")) == INVALID

    def test_an_actor_alone_does_not_let_in_a_token_without_an_audience(self):
        assert status(cognito()) == 401

    def test_a_realm_whose_audience_is_its_issuer_takes_the_clients_of_its_actors(self, w):
        north_expects("https://north.test/")
        Actor.objects.create(slug="staff", realm=w.north, client_id="desk")
        Actor.objects.create(slug="staff", realm=w.south, client_id="south-desk")
        assert [actors(cognito(client)) for client in ("web", "desk")] == [["customer"], ["staff"]]
        assert [status(cognito(client)) for client in ("south-desk", "https://north.test/")] == [401, 401]

    def test_realms_of_one_pool_are_told_apart_by_client(self, w):
        north_expects("https://north.test/")
        Realm.objects.filter(slug="south").update(
            issuer="https://north.test/", audience="desk", public_key=pem(private_key("north"))
        )
        shops = [names(bearing(cognito(client)).get("/shops/")) for client in ("web", "desk")]
        assert shops == [["shop-north"], ["shop-south"]]
        Actor.objects.create(slug="staff", realm=w.north, client_id="desk")
        assert status(cognito("desk")) == 401

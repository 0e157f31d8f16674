import pytest
from django.contrib.auth.models import User
from django.urls import path

from accesscontrol import AccessDenied, InvalidInput, add_member, assign, grant, me, where
from accesscontrol.models import AuditEvent, Membership
from accesscontrol.policy.registry import registry
from tests.app.models import Company, Paper, Seat, Sheet
from tests.factories import UserFactory
from tests.manual.reader import blocks
from tests.support import allowed


@pytest.mark.parametrize("name", ["nora", " Nora@Example.COM "])
def test_by_an_exact_name_or_address(m, name):
    assert add_member(m.bakery, name, "reader", by=m.mia) == m.nora
    assert allowed(m.nora, "view", Paper) == {m.recipe, m.prices, m.lease}
    assert AuditEvent.objects.filter(kind="membership").last().by == m.mia
    assert add_member(m.bakery, m.nora, by=m.mia) == m.nora


@pytest.mark.parametrize("name", ["nor", "@example.com", "", "%", "nóra", "no\0ra", "n" * 5000, "gone"])
def test_anything_less_exact_finds_nobody(m, name):
    UserFactory(username="gone", is_active=False)
    UserFactory(email="")
    with pytest.raises(InvalidInput, match="No active account"):
        add_member(m.bakery, name, by=m.mia)


def test_it_never_guesses_between_accounts(m):
    UserFactory(username="nora@example.com")
    with pytest.raises(InvalidInput, match="Several accounts"):
        add_member(m.bakery, "nora@example.com", by=m.mia)


@pytest.mark.parametrize("who", ["will", "lea", "yara"])
@pytest.mark.parametrize("name", ["nora", "nobody"])
def test_others_cannot_add_or_tell_who_has_an_account(m, who, name):
    with pytest.raises(AccessDenied, match="may not add members"):
        add_member(m.bakery, name, by=getattr(m, who))


def test_a_refused_role_adds_nobody(t):
    grant(t.ann, "add", on=Seat)
    with pytest.raises(AccessDenied):
        add_member(t.acme, t.zoe, "boss", by=t.ann)
    assert not t.zoe.seats.filter(company=t.acme).exists()


def test_the_sites_staff_cannot_be_pulled_into_a_tenant(m):
    User.objects.filter(pk=m.nora.pk).update(is_staff=True)
    assign(m.nora, "permission-viewer")
    with pytest.raises(AccessDenied, match="site-wide access"):
        add_member(m.bakery, "nora", by=m.mia)


def test_only_a_superuser_adds_one(m):
    root, other = UserFactory.create_batch(2, is_superuser=True)
    with pytest.raises(AccessDenied, match="Only a superuser"):
        add_member(m.bakery, root, by=m.mia)
    assert add_member(m.bakery, root, by=other) == root


def test_staff_who_have_left_can_come_back(m, policy):
    policy(User, rules={"view": where(access_realms__members=me) | where(pk=me.pk)})
    m.bakery.members.remove(m.will)
    assert add_member(m.bakery, "will", by=m.mia) == m.will


def test_the_manuals_invitation_is_accepted_under_the_cap_of_whoever_sent_it(m, serve, client, settings):
    recipe = {"__name__": "invitations"}
    exec(next(text for _language, text in blocks("docs/managers.md") if "def accept" in text), recipe)
    serve(path("accept/<token>/", recipe["accept"]))
    settings.MIDDLEWARE = [*dict.fromkeys([*settings.MIDDLEWARE, "accesscontrol.middleware.EnforcementMiddleware"])]
    client.force_login(m.nora)

    def accept(inviter, email, more="", role="reader"):
        token = recipe["invitation_token"](inviter, m.bakery, email, role)
        return client.post(f"/accept/{token}{more}/").status_code

    assert accept(m.will, m.nora.email) == accept(m.mia, "other@example.com") == accept(m.mia, m.nora.email, "x") == 403
    assert accept(m.mia, m.nora.email, role="gone") == 403
    assert not Membership.objects.filter(user=m.nora).exists()
    assert accept(m.mia, "Nora@example.com") == 302
    assert len(allowed(m.nora, "view", Paper)) == 3


@pytest.mark.parametrize("has_policy", [True, False])
def test_the_projects_own_table_is_capped(t, policy, has_policy):
    if not has_policy:
        registry.put(Seat, None)
    grant(t.ann, "share", on=t.acme)
    if has_policy:
        grant(t.ann, "add", on=Seat)
    with pytest.raises(AccessDenied, match="may not add"):
        add_member(t.acme, "zoe", by=t.ben)
    with pytest.raises(AccessDenied, match="cannot give"):
        add_member(t.acme, "zoe", by=t.ann, values={"level": "admin"})
    add_member(t.acme, "zoe", by=t.ann)
    assert t.zoe.seats.get(company=t.acme).level == "member"
    assert AuditEvent.objects.get(kind="membership").by == t.ann


def test_trusted_code_may_set_any_column(t):
    add_member(t.acme, t.zoe, values={"level": "admin"})
    assert allowed(t.zoe, "change", Sheet) == {t.plan, t.memo}
    assert AuditEvent.objects.get(kind="membership").after["holder"]["name"] == "zoe"
    add_member(t.acme, t.zoe, values={"level": "admin"})
    with pytest.raises(InvalidInput, match="a member already"):
        add_member(t.acme, t.zoe, values={"level": "member"})


@pytest.mark.parametrize(
    ("values", "message"),
    [({"levle": "a"}, "Did you mean 'level'"), ({"level": "a" * 50}, "at most 20"), ({"active": False}, "by itself")],
)
def test_bad_values_save_nothing(t, values, message):
    with pytest.raises(InvalidInput, match=message):
        add_member(t.acme, t.zoe, values=values)
    assert t.zoe.seats.count() == 1


def test_a_membership_that_is_not_in_force_is_not_doubled(t):
    t.ben.seats.update(active=False)
    with pytest.raises(InvalidInput, match="earlier seat"):
        add_member(t.acme, t.ben)


def test_rows_that_are_no_memberships_are_never_made(t, policy):
    policy(Company, members=where(binders__owner=me), role_rules={})
    with pytest.raises(InvalidInput, match="not kept in a table of their own"):
        add_member(t.acme, t.zoe)

"""The auditors of a project's own tenant see its events, and nothing of another's."""

import pytest
from django.contrib.auth.models import Group

from accesscontrol import access, assign, grant, me, where
from accesscontrol.models import AuditEvent
from tests import factories
from tests.app.models import Binder, Company, Guild, Seat, Sheet, Squad
from tests.support import allowed

VIEWER = "permission-viewer"


def auditor(*companies, level="member", **scope):
    user = factories.UserFactory()
    for company in companies:
        Seat.objects.create(user=user, company=company, level=level)
    if level == "member":
        assign(user, VIEWER, **scope)
    return user


def seen(user):
    return [
        each.verb for each in sorted(allowed(user, "view", AuditEvent), key=lambda it: it.pk) if each.kind == "grant"
    ]


@pytest.mark.parametrize(("doomed", "limit"), [("memo", 0), ("top", 200), ("web", 200)])
def test_events_stay_with_the_tenant_after_a_delete(t, policy, configure, doomed, limit):
    configure(INLINE_LIMIT=limit)
    policy(Company, role_rules={VIEWER: where(seats__user=me, seats__level="audit")})
    ours, theirs = ([auditor(it, on=it), auditor(it), auditor(it, level="audit")] for it in (t.acme, t.zeta))
    outsider = auditor(on=t.acme)
    grant(t.web, "view", on=t.memo)
    getattr(t, doomed).delete()
    assert [seen(user) for user in ours] == [["created", "deleted"]] * 3
    assert [seen(user) for user in (*theirs, outsider)] == [[]] * 4


def test_every_parent_counts(t):
    both = Binder.objects.create(name="both", binder=t.inner, company=t.zeta)
    grant(t.zoe, "view", on=both)
    for scope in (t.top, t.acme, t.zeta):
        assert seen(auditor(t.zeta, on=scope)) == ["created"]
    assert seen(auditor(t.zeta, on=t.other)) == seen(auditor(t.acme)) == []


def test_a_confined_auditor_sees_one_tenant(t):
    user = auditor(t.acme, t.zeta)
    grant(t.ann, "view", on=t.plan)
    counts = [access(user, it).filter("view", AuditEvent).filter(kind="grant").count() for it in (t.acme, t.zeta)]
    assert counts == [1, 0]


def test_a_tenant_in_a_realm_needs_both_and_a_role_on_the_realm_covers_it(t, policy):
    policy(Company, parent="realm")
    Company.objects.update(realm=(realm := factories.RealmFactory()))
    inside, outside, realm_only = auditor(t.acme, on=realm), auditor(t.acme, on=realm), auditor(on=realm)
    realm.members.add(inside, realm_only)
    grant(t.ann, "view", on=t.memo)
    assert [seen(user) for user in (inside, outside, realm_only)] == [["created"], [], []]


def test_a_realm_path_to_a_tenant(t, policy):
    policy(Sheet, parent=None, realm="binder__company")
    grant(t.ann, "view", on=t.plan)
    assert [seen(auditor(it, on=it)) for it in (t.acme, t.zeta)] == [["created"], []]


def test_a_tenant_that_takes_a_deleted_ones_key_inherits_nothing(t, w):
    key = t.acme.pk
    grant(t.ann, "view", on=[t.memo, w.a1])
    grant(t.web, "view", on=w.a1)
    t.acme.delete()
    again = Company.objects.create(pk=key, name="again")
    assert seen(auditor(again, on=again)) == seen(auditor(again)) == []


def test_a_realm_is_not_the_tenant_with_the_same_key(t):
    user = auditor()
    factories.RealmFactory(pk=t.acme.pk).members.add(user)
    grant(t.ann, "view", on=t.plan)
    assert seen(user) == []


@pytest.mark.parametrize("kind", ["user", "group", "squad", "guild"])
def test_an_event_outside_the_wall_is_for_the_tenants_of_those_it_names(t, w, kind):
    group, guild = Group.objects.create(name="group"), Guild.objects.create(name="guild")
    group.user_set.add(t.ann)
    guild.parts.add(Guild.objects.create(name="part", head=t.ann))
    holder = {"user": t.ann, "group": group, "squad": t.web, "guild": guild}[kind]
    grant(holder, "view", on=w.a1)
    holder.delete()
    assert [seen(auditor(it)) for it in (t.acme, t.zeta)] == [["created", "deleted"], []]


@pytest.mark.parametrize(
    ("protected", "text", "name"),
    [
        ([], lambda row: row.name.upper(), "SQUAD-WEB"),
        ([], lambda row: f"{row.company.name}/{row.name}", "squad-web"),
        (["name"], lambda row: row.name, None),
    ],
)
def test_a_teams_name_has_only_its_own_unprotected_columns(t, policy, monkeypatch, protected, text, name):
    policy(Squad, protected_fields=protected)
    monkeypatch.setattr(Squad, "__str__", text)
    grant(t.web, "view", on=t.plan)
    assert AuditEvent.objects.latest("pk").after["holder"]["name"] == (name or f"squad {t.web.pk}")

"""With django-cachalot at its default settings, a list is as current as it is without."""

from datetime import timedelta
from time import sleep, time
from types import SimpleNamespace
from uuid import uuid4

import pytest
from django.apps import apps
from django.core.management import call_command
from django.db import connection
from django.db.models import Count, Exists, OuterRef, Q, Subquery
from django.db.models.functions import Coalesce
from django.test import RequestFactory, override_settings
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

import accesscontrol as ac
from tests.packages import running


def set_up(database, inline_limit):
    installed = [*running.BASE_APPS, "cachalot", "tests.packages.library"]
    running.start(["library"], DATABASES={"default": database}, INSTALLED_APPS=installed)
    call_command("migrate", verbosity=0)
    override_settings(ACCESSCONTROL={"INLINE_LIMIT": inline_limit}).enable()
    return SimpleNamespace(**{model.__name__: model for model in apps.get_models()})


def _tenant(m):
    """A realm with a member, and a project with three documents."""
    name = uuid4().hex
    realm, user = m.Realm.objects.create(slug=name, name=name), m.User.objects.create(username=name)
    realm.members.add(user)
    project = m.Project.objects.create(realm=realm)
    rows = [m.Document.objects.create(project=project) for _ in range(3)]
    return SimpleNamespace(realm=realm, user=user, project=project, rows=rows)


def _sees(m, user, action="view"):
    """How many documents the user is shown, after making sure that every use of the list agrees."""
    mine = ac.access(m.User.objects.get(pk=user.pk))
    rows, projects = mine.filter(action, m.Document), m.Project.objects.all()
    first = Subquery(rows.filter(pk=OuterRef("pk")).values("pk"))
    counts = {
        "list": len(rows.all()),
        "count": rows.count(),
        "check": sum(mine.can(action, row) for row in m.Document.objects.all()),
        "in": m.Document.objects.filter(pk__in=rows).count(),
        "exists": m.Document.objects.filter(Exists(rows.filter(pk=OuterRef("pk")))).count(),
        "nested": m.Document.objects.filter(pk=Coalesce(first, 0, output_field=m.Document._meta.pk)).count(),
        "aggregate": projects.aggregate(n=Count("documents", filter=Q(documents__in=rows)))["n"],
        "union": len(rows.union(rows)),
        "prefetch": sum(
            len(each.documents.all())
            for each in projects.prefetch_related(mine.prefetch("documents", m.Document, action))
        ),
    }
    assert len(set(counts.values())) == 1, counts
    return counts["list"]


def check_other_queries_are_cached(m):
    a = _tenant(m)
    ac.grant(a.user, "view", on=m.Project)
    rows = ac.access(a.user).filter("view", m.Project)
    assert list(rows.all()) == [a.project]
    with CaptureQueriesContext(connection) as queries:
        assert list(rows.all()) == [a.project]
    assert not queries


def check_a_project_that_moves_takes_its_rows_along(m):
    a, b = _tenant(m), _tenant(m)
    for tenant in (a, b):
        ac.grant(tenant.user, "view", on=m.Document)
    assert (_sees(m, a.user), _sees(m, b.user)) == (3, 3)
    a.project.realm = b.realm
    a.project.save()
    assert (_sees(m, a.user), _sees(m, b.user)) == (0, 6)


def check_grants_and_revokes_show(m):
    a = _tenant(m)
    stored = m.Grant.objects.filter(user=a.user)
    for change, rows, expected in [(ac.grant, a.rows[:2], 2), (ac.grant, a.rows, 3), (ac.revoke, a.rows[:1], 2)]:
        change(a.user, "view", on=rows)
        assert _sees(m, a.user) == stored.count() == expected
    assert list(ac.who("view", a.rows[1]).filter(pk=a.user.pk)) == [a.user]
    ac.revoke(a.user, "view", on=a.rows)
    assert _sees(m, a.user) == stored.count() == ac.who("view", a.rows[1]).filter(pk=a.user.pk).count() == 0


def check_roles_and_memberships_show(m):
    a = _tenant(m)
    assert _sees(m, a.user) == 0
    for change, expected in [(ac.assign, 3), (ac.unassign, 0), (ac.assign, 3)]:
        change(a.user, "reader", on=a.project)
        assert _sees(m, a.user) == expected
    a.realm.members.remove(a.user)
    assert _sees(m, a.user) == 0


def check_the_passing_of_time_shows(m):
    a, soon = _tenant(m), timezone.now() + timedelta(seconds=3)
    ac.grant(a.user, "view", on=a.rows, expires=soon)
    a.project.documents.update(released=soon)
    assert (_sees(m, a.user), _sees(m, a.user, "download")) == (3, 0)
    sleep(max(0, (soon - timezone.now()).total_seconds()) + 0.05)
    assert (_sees(m, a.user), _sees(m, a.user, "download")) == (0, 3)


def check_enforced_queries_are_each_principals_own_and_current(m):
    def seen(user):
        with ac.enforced(m.User.objects.get(pk=user.pk)):
            joined = m.Project.objects.aggregate(n=Count("documents"))["n"]
            assert len(m.Document.objects.all()) == m.Document.objects.count() == joined
            return joined

    a, b = _tenant(m), _tenant(m)
    total = m.Document.objects.count()
    for tenant in (a, b):
        ac.assign(tenant.user, "reader", on=tenant.project)
        ac.grant(tenant.user, "view", on=m.Project)
    assert (seen(a.user), seen(b.user), m.Document.objects.count()) == (3, 3, total)
    ac.grant(a.user, "delete", on=a.rows[0])
    with ac.enforced(a.user):
        m.Document.objects.get(pk=a.rows[0].pk).delete()
        with pytest.raises(ac.AccessDenied):
            m.Document.objects.all()._raw_delete("default")
    assert seen(a.user) == 2
    a.project.realm = b.realm
    a.project.save()
    ac.unassign(b.user, "reader", on=b.project)
    assert (seen(a.user), seen(b.user)) == (0, 0)


def check_a_token_follows_its_realm_its_actor_and_its_membership(m):
    import jwt
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric import ec
    from rest_framework.exceptions import APIException
    from rest_framework.request import Request

    from accesscontrol.rest.authentication import RealmTokenAuthentication

    def bearer():
        request = Request(RequestFactory().get("/", headers={"Authorization": f"Bearer {token}"}))
        try:
            principal = ac.access(RealmTokenAuthentication().authenticate(request)[0]).principal
        except APIException:
            return None
        return principal.user, principal.bearer.actor, len(principal.bearer.roles)

    a, key = _tenant(m), ec.generate_private_key(ec.SECP256R1())
    pem = key.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    realms, members = m.Realm.objects.filter(pk=a.realm.pk), m.Membership.objects.filter(user=a.user)
    claims = {"iss": "https://issuer.example", "aud": "api", "sub": "s", "azp": "app", "exp": int(time()) + 600}
    token = jwt.encode(claims, key, "ES256")
    assert bearer() is None
    realms.update(issuer=claims["iss"], audience="api", public_key=pem.decode())
    assert bearer() is None
    members.update(subject="s")
    assert bearer() == (a.user, None, 0)
    m.Actor.objects.create(realm=a.realm, slug="mobile", client_id="app")
    assert bearer() == (a.user, "mobile", 0)
    mapping = a.realm.claim_mappings.create(claim="sub", value="s", role=m.Role.objects.get(slug="reader"))
    assert bearer() == (a.user, "mobile", 1)
    mapping.delete()
    assert bearer() == (a.user, "mobile", 0)
    for rows, change, undo in [
        (realms, {"audience": "other"}, {"audience": "api"}),
        (members, {"subject": "t"}, {"subject": "s"}),
        (m.User.objects.filter(pk=a.user.pk), {"is_active": False}, {"is_active": True}),
    ]:
        rows.update(**change)
        assert bearer() is None
        rows.update(**undo)
        assert bearer() is not None


@pytest.fixture(scope="module", params=[200, 0], ids=["inlined", "stored"])
def results(request, tmp_path_factory):
    return running.run(__name__, tmp_path_factory.mktemp("cachalot"), inline_limit=request.param)


@pytest.mark.parametrize("check", running.checks_of(globals()))
def test_with_django_cachalot(results, check):
    assert results[check] is None, results[check]

"""Changing who is in a team or a tenant, or what a role rule reads, counts as giving."""

from contextlib import nullcontext

import pytest
from django.contrib.admin import AdminSite
from django.contrib.auth.models import User
from django.db import connection
from django.db.models import Value
from django.db.models.functions import Lower
from django.db.models.signals import post_save
from django.urls import path
from django.views.generic import UpdateView

from accesscontrol import (
    AccessDenied,
    AccessMixin,
    access,
    assign,
    enforced,
    grant,
    granted,
    unrestricted,
)
from accesscontrol.enforcement import report
from tests.admin.support import guarded, inline
from tests.app.models import Binder, Company, Guild, Seat, Sheet, Squad
from tests.granting.delegation.support import api, without_policy
from tests.granting.delegation.teams.support import Link, allowed, edited, refused, seats
from tests.rest.support import viewset

pytestmark = pytest.mark.usefixtures("writers")


def upsert(row):
    unique = ["pk"] if connection.features.supports_update_conflicts_with_target else None
    Seat.objects.bulk_create([row], update_conflicts=True, update_fields=["level"], unique_fields=unique)


PROMOTIONS = {
    "save": lambda t: edited(t.seat, level="admin").save(),
    "some fields": lambda t: edited(t.seat, level="admin").save(update_fields=["level"]),
    "create": lambda t: Seat.objects.create(user=t.ann, company=t.acme, level="admin"),
    "update": lambda t: seats(t).update(level="admin"),
    "across a join": lambda t: seats(t).filter(company__name="acme").update(level="admin"),
    "expression": lambda t: seats(t).update(level=Lower(Value("ADMIN"))),
    "another's seat": lambda t: Seat.objects.filter(level="admin").update(user=t.ann),
    "bulk_update": lambda t: Seat.objects.bulk_update([edited(t.seat, level="admin")], ["level"]),
    "bulk_create": lambda t: Seat.objects.bulk_create([Seat(user=t.ann, company=t.acme, level="admin")]),
    "upsert": lambda t: upsert(Seat(pk=t.seat.pk, user=t.ann, company=t.acme, level="admin")),
    "reverse add": lambda t: t.ann.seats.add(Seat.objects.get(level="admin"), bulk=False),
}
OTHER_GIFTS = {
    "add": lambda t: t.eng.users.add(t.ann),
    "a subteam": lambda t: t.web.users.add(t.ann),
    "from the user": lambda t: t.ann.squads.set([t.eng]),
    "through row": lambda t: Link.objects.create(squad=t.eng, user=t.ann),
    "through update": lambda t: Link.objects.filter(squad=t.idle).update(squad=t.eng),
    "new parent": lambda t: edited(t.idle, parent_id=t.web.pk).save(),
    "children": lambda t: t.eng.children.add(edited(t.idle)),
    "empty subteam": lambda t: Squad.objects.create(company=t.acme, parent=t.eng),
    "owner": lambda t: edited(t.top, owner_id=t.ann.pk).save(),
    "owner in bulk": lambda t: Binder.objects.update(owner=t.ann),
}


@pytest.mark.parametrize("name", [*PROMOTIONS, *OTHER_GIFTS])
def test_each_write_needs_what_it_gives(t, name):
    t.idle.users.add(t.ann)
    write = (PROMOTIONS | OTHER_GIFTS)[name]
    refused(t.ann, lambda: write(t))
    assert not access(t.ann).can("view", t.plan)
    allowed(t.ben, lambda: write(t))
    assert access(t.ann).can("view", t.plan) is (name != "empty subteam")


@pytest.mark.parametrize("name", ["save", "across a join", "bulk_update", "upsert", "reverse add"])
def test_a_table_of_members_needs_no_policy(t, name):
    with without_policy(Seat):
        refused(t.ann, lambda: PROMOTIONS[name](t))
        allowed(t.ben, lambda: PROMOTIONS[name](t))


def test_unrestricted_and_unguarded_code_is_free(t):
    with enforced(t.ann), unrestricted():
        t.eng.users.add(t.ann)
    assert seats(t).update(level="admin") == 1


def test_report_mode_reports(t, configure):
    configure(ENFORCEMENT="report")
    with report.collecting() as found:
        allowed(t.ann, lambda: seats(t).update(level="admin"))
    assert ["cannot give" in each for each in found.values()] == [True]


class TestGuardedPaths:
    def test_access_save(self, t):
        refused(t.ann, lambda: access(t.ann).save(edited(t.seat, level="admin")), nullcontext)
        refused(t.ann, lambda: access(t.ann).save(edited(t.idle, parent_id=t.eng.pk)), nullcontext)
        allowed(t.ben, lambda: access(t.ben).save(edited(t.seat, level="admin")), nullcontext)

    def test_rest(self, t, serve):
        serve(squads=viewset(Squad), seats=viewset(Seat))
        for url, body in [
            (f"/squads/{t.web.pk}/", {"users": [t.ann.pk]}),
            (f"/seats/{t.seat.pk}/", {"level": "admin"}),
        ]:
            assert [api(user).patch(url, body).status_code for user in (t.ann, t.ben)] == [403, 200]

    @pytest.mark.parametrize(("model", "status"), [(Seat, 403), (Sheet, 200)])
    def test_only_a_view_that_is_about_members_answers_for_its_own_code(self, t, serve, settings, model, status):
        settings.MIDDLEWARE = [name for name in settings.MIDDLEWARE if "Enforcement" not in name]
        grant(t.ann, ["view", "change"], on=t.memo)
        serve(rows=viewset(model, perform_update=lambda self, serializer: t.eng.users.add(t.ann)))
        assert api(t.ann).patch(f"/rows/{(t.seat if model is Seat else t.memo).pk}/", {}).status_code == status

    def test_a_generic_view(self, t, serve, client):
        view = type("Edit", (AccessMixin, UpdateView), {"model": Squad, "fields": ["users"], "success_url": "/"})
        serve(path("<pk>/", view.as_view()))
        for user, status in [(t.ann, 403), (t.ben, 302)]:
            client.force_login(user)
            assert client.post(f"/{t.eng.pk}/", {"users": [t.ann.pk]}).status_code == status
            assert t.eng.users.exists() is (status == 302)

    @pytest.mark.parametrize("has_policy", [True, False])
    def test_an_inline_of_the_admin(self, t, serve, client, has_policy):
        User.objects.update(is_staff=True)
        allow = {f"has_{name}_permission": lambda *args, **kwargs: True for name in ("view", "change")}
        site = AdminSite()
        site.register(Company, guarded(fields=["name"], inlines=[inline(Seat, fields=["level"], **allow)]))
        serve(path("admin/", site.urls))
        body = {"name": "acme", "seats-TOTAL_FORMS": 1, "seats-INITIAL_FORMS": 1}
        body |= {"seats-0-id": t.seat.pk, "seats-0-level": "admin"}
        with nullcontext() if has_policy else without_policy(Seat):
            for user, level in [(t.ann, "member"), (t.ben, "admin")]:
                client.force_login(user)
                client.post(f"/admin/app/company/{t.acme.pk}/change/", body)
                assert seats(t).get().level == level


class TestTenants:
    @pytest.mark.parametrize("way", ["own grant", "team", "role by rule"])
    def test_entering_brings_alive_what_the_user_holds(self, t, way):
        if way == "own grant":
            grant(t.zoe, "view", on=Sheet)
        elif way == "team":
            t.web.users.add(t.zoe)
        else:
            Binder.objects.filter(pk=t.top.pk).update(owner=t.zoe)
        seat = Seat.objects.create(user=t.zoe, company=t.acme, active=False)
        refused(t.ann, edited(seat, active=True).save)
        allowed(t.ben, edited(seat, active=True).save)

    def test_whoever_holds_nothing_may_be_let_in_and_may_leave(self, t):
        allowed(t.ann, lambda: Seat.objects.create(user=t.zoe, company=t.acme))
        allowed(t.ben, lambda: Seat.objects.filter(user=t.zoe).delete())
        allowed(t.ann, t.seat.delete)

    def test_a_link_lets_the_members_below_in(self, t, policy):
        policy(Guild, members="head", subteams="parts", tenant=True, rules={"*": granted()})
        upper, lower = Guild.objects.create(head=t.ann), Guild.objects.create(head=t.zoe)
        lower.parts.add(Guild.objects.create(head=t.ann))
        grant(t.ann, ["view", "change"], on=Guild)
        grant(t.zoe, "delete", on=Guild)
        refused(t.ann, lambda: upper.parts.add(lower))
        grant(t.ann, "delete", on=Guild)
        with enforced(t.ann):
            upper.parts.add(lower)
        assert access(t.zoe).can("delete", upper)

    def test_what_a_team_holds_elsewhere_waits_until_the_user_is_let_in(self, t):
        assign(t.eng, "reader", on=t.other)
        refused(t.ben, lambda: t.eng.users.add(t.zoe))
        allowed(t.ben, lambda: t.eng.users.add(t.ann))

    def test_the_creator_is_seated_by_a_receiver(self, t):
        def seat(instance, **kwargs):
            Seat.objects.create(company=instance, user=t.ann, level="admin")

        post_save.connect(seat, sender=Company)
        try:
            allowed(t.ann, lambda: Company.objects.create(name="one"))
            allowed(t.ann, lambda: access(t.ann).save(Company(name="two")), nullcontext)
        finally:
            post_save.disconnect(seat, sender=Company)

    def test_what_a_new_team_has_been_given_elsewhere_still_counts(self, t):
        with without_policy(Seat), enforced(t.ann):
            company, squad = Company.objects.create(), Squad.objects.create(company=t.acme)
            assign(company, "reader", on=company)
            assign(squad, "reader", on=t.top)
            Seat.objects.create(company=company, user=t.ann)
            with pytest.raises(AccessDenied, match="cannot give"):
                squad.users.add(t.ann)

    def test_the_creator_is_seated_later_in_the_same_request(self, t, serve):
        def perform_create(self, serializer):
            Seat.objects.create(company=serializer.save(), user=t.ann, level="admin")

        serve(companies=viewset(Company, perform_create=perform_create))
        with without_policy(Seat):
            assert api(t.ann).post("/companies/", {"name": "new"}).status_code == 201
            with enforced(t.ann):
                Seat.objects.create(company=Company.objects.create(), user=t.ann, level="admin")
                later = Company.objects.create()
            refused(t.ann, lambda: Seat.objects.create(company=later, user=t.ann, level="admin"))

"""The cap in a project's own tenants. Ann manages acme by rule, and gives."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import Group, User
from django.utils import timezone

from accesscontrol import ALWAYS, access, assign, every, grant, granted, has_role, me, restrict, user_is, where
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.principal import BEARER, Bearer, realm_key
from accesscontrol.granting.delegation.cap import Cap
from accesscontrol.models import Assignment, Grant, Role
from accesscontrol.models.records import team_key
from accesscontrol.policy.registry import registry
from tests import factories
from tests.app.models import Binder, Company, Guild, Seat, Sheet, Squad
from tests.granting.delegation.support import api
from tests.granting.support import ESCALATE, kind, refused, role_with
from tests.rest.support import stored, viewset
from tests.support import allowed


@pytest.fixture(autouse=True)
def managed(t, policy):
    policy(User, rules={"*": ALWAYS})
    Seat.objects.filter(user=t.ann).update(level="admin")


def cap(user):
    return Cap(engine_of(access(user)))


def edit(editor, user, **values):
    row = stored(user)
    vars(row).update(values)
    access(stored(editor)).save(row)


class TestScopes:
    @pytest.mark.parametrize("limit", [0, 100])
    def test_a_manager_by_rule_gives_inside_the_tenant(self, t, settings, limit):
        settings.ACCESSCONTROL = {"INLINE_LIMIT": limit}
        for scope in (t.acme, t.top, t.inner, t.memo):
            assign(t.ben, "writer", on=scope, by=t.ann)
        assign(t.eng, "reader", on=t.inner, by=t.ann)
        assert allowed(t.ben, "change", Sheet) == {t.plan, t.memo}
        grant(t.ann, "add", on=Assignment)
        Seat.objects.create(user=t.ann, company=t.zeta)
        for scope in ({"on": t.zeta}, {"on": t.other}, {}):
            with refused():
                assign(t.ben, "reader", by=t.ann, **scope)

    def test_a_tree_in_the_middle_is_part_of_the_scope(self, t, policy):
        policy(Sheet, rules={"view": granted() | where(binder__company__name="acme")})
        grant(t.ben, "add", on=Assignment)
        role = role_with("view", Sheet)
        with refused():
            assign(t.zoe, role, on=t.acme, by=t.ben)
        assign(t.ben, role, on=t.top)
        assign(t.zoe, role, on=t.inner, by=t.ben)

    def test_adding_under_several_parents_stays_behind_the_wall(self, t):
        role = role_with("add", Binder)
        assign(t.zoe, role)
        grant(t.zoe, "add", on=Assignment)
        assign(t.ben, role, on=t.other, by=t.zoe)
        with refused():
            cap(t.zoe).check_give([Assignment(role=role, content_type=kind(Company), key_int=t.acme.pk)])

    def test_a_confined_manager_stays_in_that_tenant(self, t):
        Seat.objects.create(user=t.ann, company=t.zeta, level="admin")
        confined = access(t.ann, realm=t.acme)
        assign(t.ben, "reader", on=t.acme, by=confined)
        with refused():
            assign(t.zoe, "reader", on=t.zeta, by=confined)

    def test_escalate_and_named_permissions_count_on_a_tenant(self, t, policy):
        policy(Sheet, actions={"stamp": 32})
        stamper, named = role_with("stamp", Sheet), role_with("reports.generate")
        for role in (stamper, named):
            with refused():
                assign(t.ben, role, on=t.acme, by=t.ann)
        assign(t.ann, role_with(ESCALATE), on=t.acme)
        for role in (stamper, named):
            assign(t.ben, role, on=t.acme, by=t.ann)

    def test_a_role_on_a_realm_reaches_the_tenants_inside(self, t, policy):
        policy(Company, parent="realm")
        realm = factories.RealmFactory()
        realm.members.add(t.ann, t.zoe)
        Company.objects.update(realm=realm)
        role = role_with("view", t.theirs)
        grant(t.ann, "share", on=realm)
        assign(t.zoe, role, on=stored(t.acme), by=t.ann)
        with refused():
            assign(t.zoe, role, on=realm, by=t.ann)

    def test_the_wall_stops_an_outsider_who_is_given_a_role(self, t):
        t.eng.users.add(t.zoe)
        for holder in (t.zoe, t.eng):
            assign(holder, "reader", on=t.top, by=t.ann)
        assert allowed(t.zoe, "view", Sheet) == set()

    def test_giving_to_ones_own_team_ends_with_the_token(self, t):
        realm, role = factories.RealmFactory(), Role.objects.get(slug="boss")
        t.web.users.add(t.ben)
        ends = timezone.now() + timedelta(hours=1)
        setattr(t.ben, BEARER, Bearer(realm.pk, {}, roles=((role.pk, True),), expires=ends))
        grant(t.ann, "view", on=t.plan, by=t.ben)
        grant(t.eng, "view", on=t.plan, expires=ends, by=t.ben)
        with refused():
            grant(t.eng, "view", on=t.plan, by=t.ben)


class TestIsolation:
    def test_a_grant_to_a_role_counts_in_its_own_tenant(self, t, policy):
        policy(Sheet, actions={"stamp": 32})
        grant("reader", "stamp", on=t.theirs)
        assign(t.ben, "reader", on=t.acme, by=t.ann)
        grant("reader", "stamp", on=t.memo)
        with refused():
            assign(t.eng, "reader", on=t.acme, by=t.ann)

    @pytest.mark.parametrize("limit", [0, 100])
    def test_so_does_a_restricting_role_by_rule(self, t, settings, limit):
        settings.ACCESSCONTROL = {"INLINE_LIMIT": limit}
        restrict("writer", "view", on=Sheet, where={"size": 1})
        Binder.objects.filter(pk=t.other.pk).update(owner=t.ann)
        assign(t.ben, "reader", on=t.acme, by=t.ann)
        Binder.objects.filter(pk=t.inner.pk).update(owner=t.ann)
        with refused():
            assign(t.eng, "reader", on=t.acme, by=t.ann)

    def test_a_newcomer_is_capped_by_what_they_hold_there(self, t, policy):
        policy(Sheet, actions={"stamp": 32})
        grant(t.zoe, "stamp", on=t.theirs)
        assign(t.zoe, "reader", on=t.top)
        cap(t.ann).check_add_member(t.zoe, t.acme)
        grant(t.zoe, "stamp", on=t.memo)
        with refused():
            cap(t.ann).check_add_member(t.zoe, t.acme)

    def test_so_is_what_a_team_holds(self, t):
        guild = Guild.objects.create(name="guild")
        holders = [team_key(registry.get(Guild), guild.pk)]
        grant(guild, "view", on=[t.plan, t.theirs])
        cap(t.ann).check_give_groups(holders, [realm_key(t.acme)])
        with refused():
            cap(t.ann).check_give_groups(holders, [realm_key(t.zeta)])

    def test_a_role_that_a_rule_gives_is_named_in_code(self, t, policy):
        policy(Squad, role_rules={"captain": where(users=me)})
        grant(t.ann, "add", on=Role)
        access(t.ann).save(Role(slug="other", name="Other"))
        with refused():
            access(t.ann).save(Role(slug="captain", name="Captain"))


class TestEvery:
    def test_a_grant_inside_takes_the_same_grant(self, t, policy):
        policy(Binder, rules={"delete": every("sheets", granted("view"))})
        policy(Sheet, rules={"*": where(size=1)})
        with refused():
            grant(t.ann, "view", on=t.plan, by=t.ben)
        grant(t.ann, "view", on=t.plan, by=t.ann)

    def test_a_role_inside_opens_rows_outside_its_scope(self, t, policy):
        role = role_with(slug="checker")
        policy(Binder, rules={"delete": every("sheets", has_role("checker"))})
        assign(t.ann, role, on=t.plan)
        assign(t.ben, role, on=t.plan, by=t.ann)
        restrict("boss", "delete", on=Binder, where={"name": "none"})
        with refused():
            assign(t.eng, role, on=t.plan, by=t.ann)


class TestAccounts:
    @pytest.mark.parametrize("values", [{"is_active": False}, {"email": "new@example.com"}])
    def test_an_account_belongs_to_all_its_tenants(self, t, values):
        Seat.objects.create(user=t.zoe, company=t.acme)
        edit(t.ann, t.ben, **values)
        with refused(match="do not manage"):
            edit(t.ann, t.zoe, **values)
        with refused(match="do not manage"):
            access(t.ann).delete(t.zoe)
        Seat.objects.create(user=t.ann, company=t.zeta, level="admin")
        edit(t.ann, t.zoe, **values)

    @pytest.mark.parametrize("through", ["team", "role rule"])
    def test_taking_over_needs_what_teams_and_rules_give(self, t, through):
        if through == "team":
            t.web.users.add(t.ben)
            grant(t.eng, "reports.generate")
        else:
            Binder.objects.filter(pk=t.top.pk).update(owner=t.ben)
            grant("writer", ESCALATE)
        with refused():
            edit(t.ann, t.ben, password="known")
        Grant.objects.filter(from_code=False).delete()
        edit(t.ann, t.ben, password="known")

    @pytest.fixture(params=["rules", "members", "role_rules"])
    def opens(self, request, t, policy):
        """Makes a rule about the user open acme's sheets."""

        def declare(rule):
            if request.param == "rules":
                policy(Sheet, rules={"view": granted() | rule})
            elif request.param == "members":
                policy(Squad, members=rule)
                grant(t.eng, "view", on=t.plan)
            else:
                policy(Binder, role_rules={"reader": rule & where(company__name="acme")})

        return declare

    def test_a_column_that_a_rule_reads(self, t, opens):
        opens(user_is(last_name="Checked"))
        edit(t.ben, t.ben, first_name="Ben")
        with refused():
            edit(t.ben, t.ben, last_name="Checked")
        edit(t.ann, t.ben, last_name="Checked")
        assert t.plan in allowed(stored(t.ben), "view", Sheet)

    def test_a_group_that_a_rule_reads(self, t, opens, serve):
        opens(user_is(groups__name="checked"))
        checked, idle = (Group.objects.create(name=name) for name in ("checked", "idle"))
        serve(users=viewset(User))
        answers = [
            api(stored(editor)).patch(f"/users/{t.ben.pk}/", {"groups": [group.pk]}).status_code
            for editor, group in [(t.ben, idle), (t.ben, checked), (t.ann, checked)]
        ]
        assert answers == [200, 403, 200]

    def test_a_column_that_makes_a_member_through_a_relation(self, t, policy):
        policy(Company, members=where(seats__user=me, seats__user__last_name=""))
        User.objects.filter(pk=t.ben.pk).update(last_name="Barred")
        assign(t.ben, "reader", on=t.top)
        with refused():
            edit(t.ben, t.ben, last_name="")
        edit(t.ben, t.ben, last_name="Still barred")

from datetime import timedelta

import pytest
from django.contrib.auth.models import AnonymousUser, Permission
from django.db.models import Count
from django.utils import timezone

from accesscontrol import (
    ALWAYS,
    EVERYONE,
    NEVER,
    SIGNED_IN,
    AccessDenied,
    ConfigurationError,
    TooManyCandidates,
    access,
    assign,
    grant,
    granted,
    has_role,
    may,
    me,
    predicate,
    restrict,
    revoke,
    where,
)
from accesscontrol.models import Grant, Restriction
from tests.app.models import Doc, Note, Project, SoftDeleted, Tag
from tests.factories import DocFactory, GroupFactory, RoleFactory, TagFactory, UserFactory
from tests.support import allowed

sized = pytest.mark.usefixtures("either_size")
odd_name = predicate(lambda principal, row: row.name.endswith("1"))


@sized
class TestGrants:
    def test_a_type_wide_grant_covers_every_row(self, w):
        grant(w.alice, "change", on=Doc)
        assert allowed(w.alice, "change", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.alice, "delete", Doc) == allowed(w.bob, "change", Doc) == set()
        assert access(w.alice).can("change", Doc)

    def test_a_row_grant_covers_that_row_alone(self, w):
        grant(w.alice, ["view", "share"], on=w.a1)
        grant(w.alice, "view", on=w.pB)
        assert allowed(w.alice, "view", Doc) == allowed(w.alice, "share", Doc) == {w.a1}
        assert not access(w.alice).can("view", Doc)
        assert access(w.alice).can_any("share", Doc)
        assert not access(w.alice).can_any("delete", Doc)

    def test_every_kind_of_holder_adds_up(self, w):
        group, role = GroupFactory(), RoleFactory()
        w.alice.groups.add(group)
        assign(group, role)
        grant(group, "view", on=w.a1)
        grant(role, "view", on=w.a2)
        grant(SIGNED_IN, "view", on=w.b1)
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.bob, "view", Doc) == {w.b1}
        assert allowed(AnonymousUser(), "view", Doc) == set()

    def test_conditions_bind_their_own_grant_alone(self, w):
        grant(w.alice, "change", on=[w.a1, w.b1], where={"name": "doc-a1"})
        grant(w.alice, "change", on=w.a2, where={"name": "doc-b1"})
        grant(w.alice, "delete", on=Doc, where=[{"project__name": "project-B"}, {"reviewer": me}])
        mine = DocFactory(reviewer=w.alice)
        assert allowed(w.alice, "change", Doc) == {w.a1}
        assert allowed(w.alice, "delete", Doc) == {w.b1, mine}

    def test_a_temporary_grant_leaves_the_permanent_one(self, w, travel):
        hour = timezone.now() + timedelta(hours=1)
        grant(w.alice, "view", on=w.a1)
        grant(w.alice, "change", on=w.a1, expires=hour)
        grant(w.alice, "delete", on=Doc, expires=hour)
        assign(w.bob, "viewer", on=w.pB, expires=hour)
        asked = [(w.alice, "view"), (w.alice, "change"), (w.alice, "delete"), (w.bob, "view")]
        travel(timedelta(minutes=59))
        assert [len(allowed(*pair, Doc)) for pair in asked] == [1, 1, 3, 1]
        travel(timedelta(minutes=61))
        assert [len(allowed(*pair, Doc)) for pair in asked] == [1, 0, 0, 0]

    def test_djangos_permissions_are_type_wide_grants(self, w):
        group = GroupFactory()
        group.permissions.add(Permission.objects.get(codename="delete_doc"))
        w.alice.groups.add(group)
        w.bob.user_permissions.add(Permission.objects.get(codename="change_doc"))
        assert allowed(w.alice, "delete", Doc) == allowed(w.bob, "change", Doc) == {w.a1, w.a2, w.b1}
        assert allowed(w.alice, "change", Doc) == allowed(w.alice, "delete", Project) == set()

    def test_an_inactive_user_gets_nothing(self, w, policy):
        policy(Doc, public={"view": ALWAYS})
        root = UserFactory(is_superuser=True)
        assign(w.alice, "viewer")
        grant(w.alice, "reports.generate")
        for user in (w.alice, root):
            assert len(allowed(user, "view", Doc)) == 3
            user.is_active = False
            assert allowed(user, "view", Doc) == access(user).fields("view", w.a1) == set()
            assert not access(user).has("reports.generate")
            assert not access(user).has_role("viewer")


@sized
class TestRoles:
    def test_two_roles_grant_the_union_and_restrict_to_the_intersection(self, w):
        one, two = RoleFactory(), RoleFactory()
        for role, row in [(one, w.a1), (two, w.a2), (two, w.b1)]:
            grant(role, "view", on=row)
            assign(w.alice, role)
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2, w.b1}
        restrict(one, "view", on=Doc, where={"project": w.pA})
        restrict(two, "view", on=Doc, where={"name__endswith": "1"})
        assert allowed(w.alice, "view", Doc) == allowed(w.alice, "list", Doc) == {w.a1}

    def test_a_role_grants_and_restricts_only_inside_its_scope(self, w):
        role = RoleFactory()
        grant(role, "change", on=[w.a1, w.b1])
        restrict(role, "view", on=Doc, where={"name": "doc-a1"})
        grant(w.alice, "view", on=Doc)
        assign(w.alice, role, on=w.A)
        assert allowed(w.alice, "change", Doc) == {w.a1}
        assert allowed(w.alice, "view", Doc) == {w.a1, w.b1}

    def test_inclusion_is_transitive_and_keeps_the_scope(self, w):
        top, middle, bottom = RoleFactory.create_batch(3)
        top.includes.add(middle)
        middle.includes.add(bottom)
        grant(bottom, "view", on=Doc)
        grant(top, "change", on=Doc)
        assign(w.alice, top, on=w.pB)
        assign(w.bob, bottom)
        assert allowed(w.alice, "view", Doc) == {w.b1}
        assert allowed(w.bob, "change", Doc) == set()

    def test_an_action_that_leaves_a_role_is_lost_unless_another_gives_it(self, w):
        role = RoleFactory()
        grant(role, "view", on=Doc)
        assign(w.alice, role)
        assign(w.alice, "viewer", on=w.pB)
        assert len(allowed(w.alice, "view", Doc)) == 3
        revoke(role, "view", on=Doc)
        assert allowed(w.alice, "view", Doc) == {w.b1}

    def test_has_role_follows_the_scope(self, w, policy):
        policy(Doc, rules={"publish": has_role("editor"), "delete": ~has_role("editor")})
        assign(w.alice, "editor", on=w.A)
        assign(w.bob, "editor")
        assert allowed(w.alice, "publish", Doc) == {w.a1, w.a2}
        assert allowed(w.alice, "delete", Doc) == {w.b1}
        assert allowed(w.carol, "publish", Doc) == set()
        assert [access(user).has_role("editor") for user in (w.alice, w.bob)] == [False, True]

    def test_a_condition_on_a_removed_field_opens_nothing(self, w, caplog):
        role = RoleFactory()
        grant(w.alice, "view", on=Doc, where={"pages": 1})
        grant(w.alice, "change", on=Doc)
        restrict(role, "change", on=Doc, where={"pages": 1})
        assign(w.alice, role, on=w.pA)
        Grant.objects.filter(condition__isnull=False).update(condition=[{"gone": 1}])
        Restriction.objects.update(condition=[{"gone": 1}])
        assert allowed(w.alice, "view", Doc) == set()
        assert allowed(w.alice, "change", Doc) == {w.b1}
        assert "gone" in caplog.text


@sized
class TestRules:
    def test_star_replaces_the_default(self, w, policy):
        policy(Doc, rules={"*": ALWAYS, "delete": NEVER})
        grant(w.alice, "delete", on=Doc)
        assert len(allowed(w.alice, "publish", Doc)) == 3
        assert allowed(w.alice, "delete", Doc) == allowed(AnonymousUser(), "publish", Doc) == set()

    def test_may_reads_the_whole_decision_and_granted_only_the_grants(self, w, policy):
        policy(Project, rules={"view": granted() | where(name="project-B")}, require={"view": ~where(name="project-A")})
        policy(Doc, rules={"view": may("view", on="project"), "change": granted("view", on="project")})
        grant(w.alice, "view", on=w.pA)
        assert allowed(w.alice, "view", Doc) == {w.b1}
        assert allowed(w.alice, "change", Doc) == {w.a1, w.a2}

    def test_granted_can_cross_a_to_many_relation(self, w, policy):
        policy(Doc, rules={"view": granted(on="tags"), "change": ~may("view")})
        tag = TagFactory()
        w.a1.tags.add(tag, TagFactory())
        w.a2.tags.add(TagFactory())
        grant(w.alice, "view", on=tag)
        grant(w.bob, "view", on=Tag)
        assert allowed(w.alice, "view", Doc) == {w.a1}
        assert allowed(w.alice, "change", Doc) == {w.a2, w.b1}
        assert allowed(w.bob, "view", Doc) == {w.a1, w.a2}

    def test_list_is_view_narrowed_by_its_own_rule(self, w, policy):
        grant(w.alice, "view", on=[w.a1, w.a2])
        grant(w.alice, "list", on=[w.a2, w.b1])
        assert allowed(w.alice, "list", Doc) == {w.a1, w.a2}
        policy(Doc, rules={"list": granted()})
        assert allowed(w.alice, "list", Doc) == {w.a2}
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}

    def test_public_reads_only_grants_to_everyone(self, shops, policy):
        w, product = shops, type(shops.advert)
        policy(product, public={"view": granted()})
        grant(EVERYONE, "view", on=w.advert)
        grant(w.alice, "view", on=w.south_product)
        grant(SIGNED_IN, "view", on=product)
        assert allowed(AnonymousUser(), "view", product) == allowed(AnonymousUser(), "list", product) == {w.advert}
        assert allowed(w.alice, "view", product) == {w.advert, w.north_product}

    def test_require_binds_grants_and_the_public_but_not_a_superuser(self, w, policy):
        policy(Doc, public={"view": ALWAYS}, require={"*": where(project=w.pA), "change": where(name="doc-a1")})
        grant(w.alice, "change", on=Doc)
        assert allowed(AnonymousUser(), "view", Doc) == allowed(w.bob, "list", Doc) == {w.a1, w.a2}
        assert allowed(w.alice, "change", Doc) == {w.a1}
        assert len(allowed(UserFactory(is_superuser=True), "change", Doc)) == 3


class TestPredicates:
    def test_a_predicate_combines_with_other_rules(self, w, policy):
        policy(Doc, rules={"view": granted() & odd_name, "change": ~odd_name, "delete": granted() | odd_name})
        grant(w.alice, ["view", "delete"], on=[w.a1, w.a2])
        assert allowed(w.alice, "view", Doc) == {w.a1}
        assert allowed(w.alice, "change", Doc) == {w.a2}
        assert allowed(w.alice, "delete", Doc) == {w.a1, w.a2, w.b1}
        assert set(access(w.alice).prefilter("view", Doc)) == {w.a1, w.a2}
        assert access(w.alice).prefilter("change", Doc).count() == 3

    def test_a_predicate_can_be_reached_through_relations(self, w, policy):
        policy(Project, rules={"view": predicate(lambda principal, row: row.lead == principal)})
        policy(Doc, rules={"view": may("view", on="project"), "change": ~may("view", on="project")})
        policy(Tag, rules={"view": may("view", on="docs")})
        Project.objects.filter(pk=w.pB.pk).update(lead=w.alice)
        w.a1.tags.add(TagFactory())
        w.b1.tags.add(tag := TagFactory())
        assert allowed(w.alice, "view", Doc) == {w.b1}
        assert allowed(w.alice, "change", Doc) == {w.a1, w.a2}
        assert allowed(w.alice, "view", Tag) == {tag}

    def test_rows_are_judged_before_they_are_grouped(self, w, policy):
        policy(Doc, rules={"view": odd_name})
        counts = Doc.objects.values("status").annotate(n=Count("pk"))
        assert list(access(w.alice).filter("view", counts)) == [{"status": "draft", "n": 2}]
        assert list(access(w.alice).filter("view", counts.filter(n=2))) == [{"status": "draft", "n": 2}]
        assert access(w.alice).filter("view", Doc.objects.values_list("project").distinct()).count() == 2

    def test_a_having_clause_does_not_hide_candidates(self, w, policy):
        policy(Doc, rules={"view": odd_name})
        counts = Doc.objects.values("project").annotate(n=Count("pk")).filter(n=1)
        assert {row["project"] for row in access(w.alice).filter("view", counts)} == {w.pA.pk, w.pB.pk}

    def test_too_many_candidates_is_an_error(self, w, policy, configure):
        policy(Doc, rules={"view": odd_name})
        configure(PREDICATE_LIMIT=2)
        with pytest.raises(TooManyCandidates, match="PREDICATE_LIMIT"):
            access(w.alice).filter("view", Doc)
        assert list(access(w.alice).filter("view", w.pA.docs)) == [w.a1]

    def test_an_exception_propagates(self, w, policy):
        policy(Doc, rules={"view": predicate(lambda principal, row: 1 / 0)})
        with pytest.raises(ZeroDivisionError):
            access(w.alice).can("view", w.a1)
        with pytest.raises(ZeroDivisionError):
            access(w.alice).filter("view", Doc)


@sized
class TestFields:
    def test_a_protected_field_needs_its_row_and_a_grant_of_its_own(self, w):
        grant(w.alice, "view", on=[w.a1, w.a2])
        grant(w.alice, "view", on=[w.a1, w.b1], fields="secret")
        alice = access(w.alice)
        assert [alice.can("view", row, "secret") for row in (w.a1, w.a2, w.b1)] == [True, False, False]
        assert list(alice.filter("view", Doc, "secret")) == [w.a1]
        assert alice.fields("view", w.a1) - alice.fields("view", w.a2) == {"secret"}
        assert alice.fields("view", w.b1) == set()
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}

    def test_changing_a_field_implies_viewing_it_and_not_the_reverse(self, w):
        grant(SIGNED_IN, ["view", "change"], on=Doc)
        grant(w.alice, "change", on=Doc, fields="*")
        grant(w.bob, "view", on=Doc, fields="secret")
        assert access(w.alice).can("view", w.a1, "secret")
        assert not access(w.bob).can("change", w.a1, "secret")

    def test_a_field_rule_stands_for_a_grant(self, w, policy):
        policy(Doc, protected_fields="__all__", field_rules={"secret": {"view": where(name="doc-a1")}})
        grant(w.alice, ["view", "change"], on=Doc)
        assert access(w.alice).fields("view", w.a1) == {"id", "secret"}
        assert access(w.alice).fields("view", w.a2) == access(w.alice).fields("change", w.a1) == {"id"}


class TestAsking:
    def test_check_says_what_is_missing(self, w):
        for user, code in [(w.alice, "PERMISSION_DENIED"), (AnonymousUser(), "AUTHENTICATION_REQUIRED")]:
            with pytest.raises(AccessDenied) as denied:
                access(user).check("change", w.a1)
            assert (denied.value.code, denied.value.missing) == (code, ["change"])

    def test_get_tells_hidden_from_missing(self, w):
        grant(w.alice, "view", on=w.a1)
        assert access(w.alice).get(Doc, name="doc-a1") == w.a1
        with pytest.raises(AccessDenied):
            access(w.alice).get(Doc, name="doc-a2")
        with pytest.raises(Doc.DoesNotExist):
            access(w.alice).get(Doc, name="nothing")

    def test_actions_maps_every_action(self, w):
        grant(w.alice, ["view", "publish"], on=w.a1)
        found = access(w.alice).actions(w.a1)
        assert {name for name in found if found[name]} == {"view", "list", "publish"}
        assert {name for name in found if not found[name]} == {"add", "change", "delete", "share"}

    def test_soft_deleted_rows_stay_hidden(self, w, policy):
        policy(SoftDeleted)
        live = SoftDeleted.objects.create()
        grant(w.alice, "view", on=[live, SoftDeleted.objects.create(deleted=True)])
        assert list(access(w.alice).filter("view", SoftDeleted)) == [live]
        assert list(access(w.alice).filter("view", SoftDeleted.objects.all())) == [live]

    @pytest.mark.parametrize("standing", [{}, {"is_superuser": True}, {"is_active": False}])
    def test_an_unknown_name_is_an_error_for_anyone(self, w, standing):
        user = access(UserFactory(**standing))
        for ask, nearest in [
            (lambda: user.can("veiw", w.a1), "view"),
            (lambda: user.filter("veiw", Doc), "view"),
            (lambda: user.can("view", w.a1, "secrte"), "secret"),
            (lambda: user.has("reports.generat"), "reports.generate"),
            (lambda: user.has_role("editr"), "editor"),
            (lambda: user.can("view", Note()), "no policy"),
            (lambda: user.can("view", None), "model instance"),
        ]:
            with pytest.raises(ConfigurationError, match=nearest):
                ask()

    def test_only_users_and_requests_have_access(self, w):
        with pytest.raises(ConfigurationError, match="Group"):
            access(GroupFactory()).can("view", w.a1)

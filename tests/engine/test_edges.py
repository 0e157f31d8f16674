"""Rare shapes of rules, rows and principals."""

import pytest
from django.contrib.auth.models import AnonymousUser, Group, Permission, User
from django.db import connection
from django.db.models import F, Q, Value
from django.db.models.lookups import GreaterThan
from django.test import RequestFactory

from accesscontrol import (
    ConfigurationError,
    Principal,
    Rule,
    access,
    assign,
    grant,
    granted,
    me,
    predicate,
    where,
    who,
)
from accesscontrol.engine.holdings.statement import statement
from accesscontrol.engine.plan.nodes import Predicate
from accesscontrol.engine.principal import BEARER, Bearer
from accesscontrol.engine.rows import in_database
from accesscontrol.engine.sql import writer
from accesscontrol.models import Realm, Role
from tests import factories
from tests.app.models import Doc, Folder, Product, Profile, Project, Specimen, Tag
from tests.support import allowed


@pytest.mark.parametrize("realm", ["north", Realm(slug="unsaved")])
def test_a_realm_must_be_a_saved_one(w, realm):
    with pytest.raises(ConfigurationError, match="saved Realm"):
        access(w.alice, realm=realm)


def test_a_new_row_cannot_be_saved_in_part(w):
    assign(w.alice, "editor", on=w.pA)
    with pytest.raises(ValueError, match="update_fields"):
        access(w.alice).save(Doc(name="new", project=w.pA), update_fields=["name"])
    assert not Doc.objects.filter(name="new").exists()


def test_a_principal_stands_for_its_user(w):
    assert {Principal(w.alice), w.alice, Principal(w.bob)} == {w.alice, w.bob}
    assert [repr(Principal(user)) for user in (w.alice, AnonymousUser())] == [
        f"<Principal {w.alice.pk}>",
        "<Principal anonymous>",
    ]


def test_a_user_who_signs_in_during_a_request_keeps_what_that_request_loaded(w, django_assert_num_queries):
    grant(w.alice, "view", on=w.a1)
    request = RequestFactory().get("/")
    request.user = w.alice
    assert access(w.alice).can("view", w.a1)
    with django_assert_num_queries(0):
        assert access(request).can("view", w.a1)


def test_djangos_own_permission_counts_as_the_named_one_of_its_app(w):
    kind = Permission.objects.get(codename="view_doc").content_type
    w.alice.user_permissions.add(Permission.objects.create(codename="generate", name="Generate", content_type=kind))
    assert not access(w.alice).has("reports.generate")
    kind = type(kind).objects.create(app_label="reports", model="report")
    w.alice.user_permissions.add(Permission.objects.create(codename="generate", name="Generate", content_type=kind))
    assert access(w.alice).has("reports.generate")
    type(kind).objects.clear_cache()


def test_a_claimed_role_is_explained_and_one_that_is_gone_gives_nothing(shops):
    viewer = Role.objects.get(slug="viewer")
    setattr(shops.alice, BEARER, Bearer(shops.north.pk, {}, roles=((viewer.pk + 1000, True), (viewer.pk, False))))
    assert allowed(shops.alice, "view", Product) >= {shops.north_product}
    assert "the token's claims" in str(access(shops.alice).explain("view", shops.north_product))
    assert allowed(shops.alice, "view", Doc) == set()


def test_a_user_model_needs_neither_groups_nor_permissions(w, monkeypatch):
    group = Group.objects.create(name="readers")
    w.bob.groups.add(group)
    w.carol.user_permissions.add(Permission.objects.get(codename="view_doc"))
    grant(group, "view", on=w.a1)
    grant(w.alice, "view", on=w.a1)
    monkeypatch.setitem(vars(User._meta), "many_to_many", ())
    statement.cache_clear()
    try:
        assert [access(user).can("view", w.a1) for user in (w.alice, w.bob, w.carol)] == [True, False, False]
        assert list(who("view", w.a1)) == [w.alice]
    finally:
        statement.cache_clear()


class ToReplica:
    def db_for_read(self, model, **hints):
        return "replica" if model is Doc else None


def test_a_list_that_joins_the_grants_runs_on_the_primary(w, settings, configure):
    grant(w.alice, "view", on=[w.a1, w.a2])
    settings.DATABASE_ROUTERS = [ToReplica()]
    assert access(w.alice).filter("view", Doc).db == "replica"
    configure(INLINE_LIMIT=1)
    rows = access(User.objects.get(pk=w.alice.pk)).filter("view", Doc)
    assert rows.db == "default"
    assert set(rows) == {w.a1, w.a2}


def test_a_few_roots_among_many_assignments_reach_down_their_tree(w, configure):
    configure(INLINE_LIMIT=1)
    root, _ = Folder.objects.create(name="root"), Folder.objects.create(name="other")
    child = Folder.objects.create(name="child", parent=root)
    for scope in (w.pA, w.pB, w.a1, root, w.A, w.B):
        assign(w.alice, "viewer", on=scope)
    assert allowed(w.alice, "view", Folder) == {root, child}


def test_a_predicate_can_stand_under_a_negation_beside_a_tree(w, policy):
    policy(Folder, rules={"view": granted() & ~predicate(lambda principal, row: row.name == "shut")})
    root = Folder.objects.create(name="root")
    Folder.objects.create(name="shut", parent=root)
    assign(w.alice, "viewer", on=root)
    assert allowed(w.alice, "view", Folder) == {root}


def test_a_deferred_column_of_a_row_that_is_gone_is_an_error(w):
    row = Doc.objects.defer("owner").get(pk=w.a1.pk)
    w.a1.delete()
    with pytest.raises(Doc.DoesNotExist, match="no longer exists"):
        access(w.alice).can("view", row)


def test_a_new_row_has_no_value_for_a_column_that_was_removed_from_it(w):
    row = Doc(project=w.pA, owner_id=w.alice.pk)
    assert access(w.alice).can("view", row)
    del vars(row)["owner_id"]
    assert not access(w.alice).can("view", row)


def test_a_generated_column_is_fetched_once_for_several_rules(w, policy):
    policy(Specimen, rules={"view": where(double__gt=2) & where(double__lt=8)})
    rows = [Specimen.objects.create(number=number) for number in (1, 2, 4)]
    assert allowed(w.alice, "view", Specimen) == {rows[1]}


def test_an_expression_in_a_new_or_stored_row_is_judged_by_its_value(w, policy):
    policy(Doc, rules={"view": where(pages__gt=2) & where(pages__lt=5)})
    new = [Doc(project=w.pA, pages=Value(pages) + 1) for pages in (1, 2)]
    w.a1.pages, w.a2.pages = F("pages") + 2, F("pages") + 9
    assert [access(w.alice).can("view", row) for row in (*new, w.a1, w.a2)] == [False, True, True, False]


def test_a_row_of_the_wrong_model_in_a_rule_is_an_error(w, policy):
    policy(Doc, rules={"view": where(name=w.A)})
    with pytest.raises(ConfigurationError, match="Org"):
        access(w.alice).can("view", w.a1)


def test_a_rule_of_an_unknown_kind_is_an_error(w, policy):
    class Homemade(Rule):
        pass

    policy(Doc, rules={"view": Homemade()})
    with pytest.raises(ConfigurationError, match="not a rule"):
        access(w.alice).can("view", w.a1)


def test_sql_refuses_a_plan_that_needs_python():
    with pytest.raises(TypeError, match="SQL cannot read"):
        writer.Writer(connection).write(Predicate(bool), str)


def test_many_questions_for_the_database_are_split_into_statements(w, policy, monkeypatch):
    monkeypatch.setattr(in_database, "MAX_VALUES", 2)
    policy(Doc, rules={"view": where(name__iendswith="1")})
    assert [found["view"] for found in access(w.alice).actions_for([w.a1, w.a2, w.b1]).values()] == [True, False, True]


def test_a_field_that_keeps_a_mapping_is_compared_by_the_database(w, policy, monkeypatch):
    """As PostgreSQL's hstore does."""
    field = Specimen._meta.get_field("body")
    rows = [Specimen.objects.create(body=body) for body in ("a", "b")]
    monkeypatch.setattr(field, "get_prep_value", lambda value: value if isinstance(value, dict) else {"text": value})
    monkeypatch.setattr(field, "get_db_prep_value", lambda value, *args, **kwargs: field.get_prep_value(value)["text"])
    policy(Specimen, rules={"view": where(body={"text": "a"})})
    assert allowed(w.alice, "view", Specimen) == {rows[0]}


def test_who_reads_members_and_expressions(w, policy):
    policy(Doc, rules={"view": where(Q(GreaterThan(F("pages"), 0)), owner=me)})
    policy(Tag, rules={"view": where(docs__owner=me)})
    tag = factories.TagFactory()
    w.a1.tags.add(tag)
    Doc.objects.filter(pk=w.a1.pk).update(owner=w.bob)
    assert list(who("view", Doc.objects.get(pk=w.a1.pk))) == list(who("view", tag)) == [w.bob]


def test_nobody_is_a_member_of_an_unsaved_row(w, policy):
    policy(Project, rules={"view": where(docs__owner=me)})
    assert list(who("view", Project(org=w.A))) == []


def test_who_loads_what_me_leads_to_and_reads_shared_members(w, policy):
    group = Group.objects.create(name="desk")
    group.user_set.add(w.alice, w.bob)
    Profile.objects.create(user=w.carol, department="Sales")
    Doc.objects.filter(pk=w.a1.pk).update(reviewer=w.bob, department="Sales")
    Doc.objects.filter(pk=w.a2.pk).update(owner=w.bob)
    for rule, users in [
        (where(reviewer__groups__in=me.groups), {w.alice, w.bob}),
        (where(department=me.profile.department), {w.carol}),
        (where(project__docs__owner=me), {w.bob}),
    ]:
        policy(Doc, rules={"view": rule})
        assert set(who("view", Doc.objects.get(pk=w.a1.pk))) == users
        assert set(who("view", w.b1)) == set()


def test_a_row_without_its_parent_is_explained_and_has_no_holders(w):
    assign(w.alice, "viewer", on=w.pA)
    orphan = Doc(name="orphan")
    assert not access(w.alice).explain("view", orphan)
    assert "viewer" in str(access(w.alice).explain("view", Project(pk=w.pA.pk, name="without an organisation")))
    assert [list(who("view", row)) for row in (orphan, Doc.objects.defer("project").get(pk=w.a1.pk))] == [[], [w.alice]]

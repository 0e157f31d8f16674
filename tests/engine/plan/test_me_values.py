"""A plan that took a value from `me` lasts only as long as that value."""

from decimal import Decimal
from functools import cached_property
from types import SimpleNamespace

import pytest
from django.contrib.auth.models import User
from django.db.models import Prefetch, prefetch_related_objects

from accesscontrol import access, assign, grant, me, restrict, where
from accesscontrol.engine.access import engine_of
from accesscontrol.engine.plan.me_values import fingerprint
from accesscontrol.engine.principal import BEARER, Bearer
from tests.app.models import Doc, Process, Profile, Project, Specimen, Tag
from tests.factories import GroupFactory, RealmFactory, RoleFactory
from tests.support import allowed


@pytest.fixture
def sees(w, django_assert_num_queries):
    """sees() gives the pages of the documents that Alice may view. They have 1, 5 and 9."""
    docs = [w.a1, w.a2, w.b1]
    for doc, pages in zip(docs, (1, 5, 9), strict=True):
        doc.pages = pages
        doc.save()
    Profile.objects.create(user_id=w.alice.pk, level=5)
    kept = access(w.alice)

    def pages():
        first = {doc for doc in docs if kept.can("view", doc)}
        with django_assert_num_queries(0):
            assert {doc for doc in docs if kept.can("view", doc)} == first
        assert allowed(w.alice, "view", Doc) == set(kept.filter("view", Doc)) == first
        return sorted(doc.pages for doc in first)

    return pages


@pytest.fixture
def define(monkeypatch):
    """define(name, descriptor) adds to the user model for one test."""

    def add(name, descriptor):
        descriptor.__set_name__(User, name)
        monkeypatch.setattr(User, name, descriptor, raising=False)

    return add


@pytest.mark.parametrize("negated", [False, True])
def test_an_attribute_that_is_changed_counts_at_the_next_question(w, policy, sees, negated):
    policy(Doc, rules={"view": ~where(pages__gt=me.clearance) if negated else where(pages__lte=me.clearance)})
    for w.alice.clearance, pages in [(9, [1, 5, 9]), (1, [1]), (5, [1, 5])]:
        assert sees() == pages


def test_a_list_notices_a_change_without_a_check_before_it(w, policy, sees):
    policy(Doc, rules={"view": where(pages=me.clearance)})
    for level, rows in [(9, [w.b1]), (None, []), (1, [w.a1]), (True, [])]:
        w.alice.clearance = level
        assert list(access(w.alice).filter("view", Doc)) == rows


def test_a_related_row_counts_when_it_is_edited_replaced_or_refreshed(w, policy, sees):
    policy(Doc, rules={"view": where(pages__lte=me.profile.level)})
    assert sees() == [1, 5]
    w.alice.profile.level = 1
    assert sees() == [1]
    w.alice.profile = Profile(level=9)
    assert sees() == [1, 5, 9]
    w.alice.refresh_from_db()
    assert sees() == [1, 5]


def test_a_list_or_a_dict_that_is_changed_in_place_counts(w, policy, sees):
    policy(Doc, rules={"view": where(pages__in=me.extra["pages"])})
    w.alice.extra = {"pages": [1, 9]}
    assert sees() == [1, 9]
    w.alice.extra["pages"].pop()
    assert sees() == [1]
    w.alice.extra.clear()
    assert sees() == []


def test_a_queryset_keeps_the_value_that_it_was_built_with(w, policy):
    policy(Specimen, rules={"view": where(data__has_any_keys=me.extra["keys"])})
    row, w.alice.extra = Specimen.objects.create(data={"a": 1}), {"keys": ["a"]}
    before = access(w.alice).filter("view", Specimen)
    w.alice.extra["keys"][0] = "b"
    assert (list(before), allowed(w.alice, "view", Specimen)) == ([row], set())


def test_a_row_counts_by_the_key_that_names_it(w, policy):
    policy(Specimen, rules={"view": where(process=me.process)})
    w.alice.process = Process.objects.create(code=50)
    row = Specimen.objects.create(process=w.alice.process)
    assert allowed(w.alice, "view", Specimen) == {row}
    w.alice.process.code = 60
    assert allowed(w.alice, "view", Specimen) == set()


def test_a_claim_counts(w, policy, sees):
    policy(Doc, rules={"view": where(pages__in=me.claims["pages"])})
    claims = {"pages": [1, 5]}
    setattr(w.alice, BEARER, Bearer(RealmFactory().pk, claims))
    assert sees() == [1, 5]
    claims["pages"].remove(5)
    assert sees() == [1]


def test_stored_conditions_count(w, sees):
    assign(w.alice, role := RoleFactory())
    grant(w.alice, "view", on=Doc, where={"pages__lte": me.profile.level})
    restrict(role, "view", on=Doc, where={"name__startswith": me.first_name})
    assert sees() == [1, 5]
    w.alice.profile.level = 1
    assert sees() == [1]
    w.alice.first_name = "x"
    assert sees() == []


def test_a_field_rule_counts(w, policy):
    policy(Doc, protected_fields=["secret"], field_rules={"secret": {"view": where(pages__lte=me.clearance)}})
    grant(w.alice, "view", on=Doc)
    for w.alice.clearance, expected in [(9, True), (0, False), (1, True)]:
        assert access(w.alice).can("view", w.a1, "secret") is expected
        assert access(w.alice).filter("view", Doc, "secret").exists() is expected


def test_a_property_is_read_again(w, policy, sees, define):
    outside = SimpleNamespace(level=9)
    define("clearance", property(lambda user: outside.level))
    policy(Doc, rules={"view": where(pages__lte=me.clearance)})
    assert sees() == [1, 5, 9]
    outside.level = 1
    assert sees() == [1]


def test_a_property_that_loads_a_relation_follows_that_row(w, policy, sees, define):
    define("clearance", property(lambda user: user.profile.level))
    policy(Doc, rules={"view": where(pages__lte=me.clearance)})
    assert sees() == [1, 5]
    w.alice.profile.level = 1
    assert sees() == [1]


@pytest.mark.parametrize("evaluate", [list, lambda rows: rows], ids=["list", "queryset"])
def test_a_property_that_queries_is_read_again_only_when_the_user_changes(
    w, policy, sees, define, evaluate, django_assert_num_queries
):
    def projects(user):
        return evaluate(Project.objects.filter(name=getattr(user, "chosen", user.last_name)))

    define("projects", property(projects))
    policy(Doc, rules={"view": where(project__in=me.projects)})
    w.alice.last_name = "project-A"
    assert sees() == [1, 5]
    assert w.alice.profile and not w.alice.get_user_permissions()
    with django_assert_num_queries(0):
        assert access(w.alice).can("view", w.a1)
    w.alice.last_name = "project-B"
    assert sees() == [9]
    w.alice.chosen = "none"
    assert sees() == []


def test_a_property_of_a_plain_object_follows_that_object(w, policy, sees):
    class Rights:
        @property
        def projects(self):
            return list(Project.objects.filter(name=self.wanted))

    w.alice.rights = Rights()
    policy(Doc, rules={"view": where(project__in=me.rights.projects)})
    for w.alice.rights.wanted, pages in [("project-A", [1, 5]), ("project-B", [9])]:
        assert sees() == pages


def test_a_property_may_ask_a_question_that_reads_me(w, policy, sees, define):
    define("clearance", property(lambda user: 9 if access(user).can("view", w.pA) else 1))
    policy(Project, rules={"view": where(name__startswith=me.first_name, org__gt=me.profile.level)})
    policy(Doc, rules={"view": where(pages__lte=me.clearance)})
    w.alice.profile.level = 0
    assert sees() == [1, 5, 9]
    w.alice.first_name = "x"
    assert sees() == [1]


def test_a_cached_property_counts_when_it_is_changed(w, policy, sees, define):
    define("pages", cached_property(lambda user: [doc.pages for doc in Doc.objects.order_by("pages")]))
    policy(Doc, rules={"view": where(pages__in=me.pages)})
    assert sees() == [1, 5, 9]
    w.alice.pages.pop()
    assert sees() == [1, 5]
    w.alice.pages = Tag.objects.values_list("pk", flat=True)
    assert sees() == []


def test_a_relation_to_many_is_read_once_and_follows_its_prefetch(w, policy, sees):
    w.bob.groups.add(group := GroupFactory())
    w.alice.groups.add(group)
    w.a1.owner = w.bob
    w.a1.save()
    policy(Doc, rules={"view": where(owner__groups__in=me.groups)})
    assert sees() == [1]
    prefetch_related_objects([w.alice], Prefetch("groups", type(group).objects.none()))
    assert sees() == []
    w.alice.refresh_from_db()
    assert sees() == [1]


@pytest.mark.parametrize("reference", [me, me.pk, me.id])
def test_the_users_own_key_costs_a_check_nothing(w, policy, reference):
    policy(Doc, rules={"view": where(owner=reference), "change": where(pages=me.profile.level)})
    engine = engine_of(access(w.alice))
    assert (len(engine.plan(Doc, "change").tests), len(engine.plan(Doc, "view").tests)) == (1, 0)


def test_a_user_object_that_gets_another_key_is_another_user(w, policy):
    policy(Doc, rules={"view": where(owner=me)})
    w.a1.owner = w.alice
    assert access(w.alice).can("view", w.a1)
    row = Doc(owner_id=w.alice.pk)
    w.alice.pk = w.bob.pk
    assert not access(w.alice).can("view", row)


class Plain:
    def __init__(self, value):
        self.value = value


def test_fingerprints_differ_where_values_do():
    def values():
        plain = [1, True, 1.0, "1", Decimal(1), None, [1], [True], [[1]], {"a": 1}, {"a": [1]}, {"b": 1}]
        return [*plain, Tag(pk=1), Tag(pk=2), Doc(pk=1), Plain(1), Plain(2), bytearray(b"a"), bytearray(b"b"), *fixed]

    fixed = [object(), object(), Tag.objects.all()]
    assert [*map(fingerprint, values())] == [*map(fingerprint, values())]
    assert len({*map(fingerprint, values())}) == len(values())

"""Rules that are Python functions."""

import pytest
from django.db.models import Count

from accesscontrol import TooManyCandidates, access, assign, grant, granted, may, predicate
from tests.app.models import Doc, Folder, Project, Tag
from tests.factories import TagFactory
from tests.support import allowed

odd_name = predicate(lambda principal, row: row.name.endswith("1"))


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


def test_a_predicate_can_stand_under_a_negation_beside_a_tree(w, policy):
    policy(Folder, rules={"view": granted() & ~predicate(lambda principal, row: row.name == "shut")})
    root = Folder.objects.create(name="root")
    Folder.objects.create(name="shut", parent=root)
    assign(w.alice, "viewer", on=root)
    assert allowed(w.alice, "view", Folder) == {root}

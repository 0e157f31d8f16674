"""django-tree-queries and django-cte, which have compilers of their own."""

import pytest
from django.core.exceptions import ValidationError
from django.db.models import Sum
from django_cte import CTE, with_cte

from accesscontrol import enforced, grant
from tests.packages.model_addons.models import QueryNode
from tests.packages.model_addons.support import SECRET, get, named


@pytest.fixture(autouse=True)
def chain(alice):
    """a, b, x and c, each the child of the one before. x is hidden, and the budget of all but b."""
    node = None
    for name in "abxc":
        node = QueryNode.objects.create(name=name, parent=node, budget=5 if name == "b" else SECRET)
    grant(alice, "view", named(QueryNode, "a b c"))
    grant(alice, "view", get(QueryNode, "b"), fields=["budget"])


def test_a_tree_has_the_visible_nodes_and_values(alice):
    with enforced(alice):
        nodes = QueryNode.objects.with_tree_fields().tree_fields(names="name", budgets="budget")
        assert [(node.names, node.tree_depth) for node in nodes] == [(["a"], 0), (["a", "b"], 1), (["c"], 0)]
        assert str(SECRET) not in repr([node.budgets for node in nodes])
        assert [node.name for node in get(QueryNode, "a").descendants()] == ["b"]
        assert [node.name for node in get(QueryNode, "b").ancestors()] == ["a"]
        assert QueryNode.objects.with_tree_fields().count() == 3
    assert get(QueryNode, "c").ancestors().count() == 3


def test_a_loop_through_a_hidden_node_is_found(alice):
    with enforced(alice), pytest.raises(ValidationError, match="descendant of itself"):
        node = get(QueryNode, "a")
        node.parent = get(QueryNode, "c")
        node.clean()


def test_a_cte_reads_visible_rows_and_values(alice):
    totals = CTE(QueryNode.objects.values("parent_id").annotate(total=Sum("budget")))
    joined = totals.join(QueryNode, id=totals.col.parent_id).annotate(total=totals.col.total)
    whole = CTE(QueryNode.objects.all())
    with enforced(alice):
        assert [(node.name, node.total) for node in with_cte(totals, select=joined)] == [("a", 5)]
        rows = with_cte(whole, select=whole.queryset()).order_by("name")
        assert [(node.name, node.budget) for node in rows] == [("a", None), ("b", 5), ("c", None)]


def test_a_row_from_a_cte_is_saved_without_losing_its_hidden_value(alice):
    whole = CTE(QueryNode.objects.all())
    with enforced(alice):
        node = with_cte(whole, select=whole.queryset()).get(name="a")
    node.save()
    assert get(QueryNode, "a").budget == SECRET


def test_a_recursive_cte_stops_at_a_hidden_row(alice):
    def descend(cte):
        below = cte.join(QueryNode, parent=cte.col.id).values("id", "name")
        return QueryNode.objects.filter(parent=None).values("id", "name").union(below, all=True)

    cte = CTE.recursive(descend)
    with enforced(alice):
        assert sorted(node.name for node in with_cte(cte, select=cte.join(QueryNode, id=cte.col.id))) == ["a", "b"]

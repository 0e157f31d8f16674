"""django-ordered-model and django-autoslug, for a writer who sees only some rows."""

import pytest

from accesscontrol import AccessDenied, enforced, grant
from tests.packages.model_addons.models import Page, Step
from tests.packages.model_addons.support import get, named, refused


@pytest.fixture
def steps(alice):
    for name in "xaybz":
        Step.objects.create(name=name)
    grant(alice, "view", named(Step, "a b"))


def order():
    assert [step.order for step in Step.objects.all()] == list(range(Step.objects.count()))
    return "".join(step.name for step in Step.objects.all())


WRITES = {
    "create": ("add", lambda a, b: Step.objects.create(name="n"), "xaybzn"),
    "bulk": ("add", lambda a, b: Step.objects.bulk_create(Step(name=name) for name in "nm"), "xaybznm"),
    "top": ("change", lambda a, b: b.top(), "bxayz"),
    "bottom": ("change", lambda a, b: b.bottom(), "xayzb"),
    "to": ("change", lambda a, b: b.to(2), "xabyz"),
    "above": ("change", lambda a, b: b.above(a), "xbayz"),
    "below": ("change", lambda a, b: b.below(a), "xabyz"),
    "delete": ("delete", lambda a, b: b.delete(), "xayz"),
    "delete all": ("delete", lambda a, b: Step.objects.filter(order__gt=1).delete(), "xayz"),
}


@pytest.mark.parametrize(("action", "write", "expected"), WRITES.values(), ids=WRITES)
def test_a_write_is_judged_and_leaves_no_gap(alice, steps, action, write, expected):
    with refused(alice):
        write(get(Step, "a"), get(Step, "b"))
    grant(alice, action, Step if action == "add" else get(Step, "b"))
    with enforced(alice):
        write(get(Step, "a"), get(Step, "b"))
    assert order() == expected


def test_up_swaps_with_the_visible_neighbour_and_changes_both(alice, steps):
    grant(alice, "change", get(Step, "b"))
    with refused(alice):
        get(Step, "b").up()
    grant(alice, "change", get(Step, "a"))
    with enforced(alice):
        get(Step, "b").up()
    assert order() == "xbyaz"


def test_a_serializer_reorders_without_enforcement(alice, steps, call):
    grant(alice, "change", get(Step, "b"))
    assert call(Step, "patch", get(Step, "b"), {}, update=lambda self, step, data: step.top() or step) == 200
    assert order() == "bxayz"


def test_a_slug_differs_from_those_of_hidden_rows(alice):
    Page.objects.create(name="Home")
    with refused(alice):
        Page.objects.create(name="Home")
    grant(alice, "add", Page)
    with enforced(alice):
        assert Page.objects.create(name="Home").slug == "home-2"
        assert Page.objects.bulk_create([Page(name="Home")])[0].slug == "home-3"


def test_moving_down_to_above_a_row_passes_the_hidden_ones_between(alice, steps):
    grant(alice, "change", get(Step, "a"))
    with enforced(alice):
        get(Step, "a").above(get(Step, "b"))
    assert order() == "xyabz"


def test_a_new_row_is_moved_wherever_it_could_have_been_added(alice, steps):
    grant(alice, "add", Step, where={"order__gte": 3})
    with enforced(alice):
        step = Step.objects.create(name="n")
        step.to(3)
        with pytest.raises(AccessDenied):
            step.to(2)
    assert order() == "xaynbz"

"""django-model-utils under enforcement."""

import pickle

import pytest

from accesscontrol import enforced, grant
from tests.packages.model_addons.models import Bar, Place, Tracked
from tests.packages.model_addons.support import SECRET, everything, refused


@pytest.fixture(autouse=True)
def tracked(alice):
    grant(alice, "view", Tracked.objects.create(name="old", budget=SECRET))


def test_a_tracker_never_has_a_hidden_value(alice):
    grant(alice, "change", Tracked)
    with enforced(alice):
        row = Tracked.objects.get()
        row.name = "new"
        assert row.tracker.changed() == {"name": "old"}
        for step in (row.save, row.refresh_from_db):
            step()
            assert (row.budget, row.tracker.previous("budget"), row.tracker.changed()) == (None, None, {})
            assert SECRET not in pickle.loads(pickle.dumps(row)).tracker.saved_data.values()
    assert Tracked.objects.values_list("name", "budget").get() == ("new", SECRET)


def test_a_tracked_hidden_field_is_set_with_change_on_it(alice):
    def write():
        row = Tracked.objects.get()
        row.budget = 5
        assert row.budget == 5
        row.save()

    grant(alice, "change", Tracked)
    with refused(alice):
        write()
    grant(alice, "change", Tracked, fields=["budget"])
    with enforced(alice):
        write()
    assert Tracked.objects.get().budget == 5


def test_refreshing_hides_what_was_loaded_before(alice):
    row = Tracked.objects.get()
    with enforced(alice):
        row.refresh_from_db()
        assert (row.budget, row.tracker.previous("budget")) == (None, None)


def test_a_viewers_save_leaves_the_timestamp(alice):
    before = everything()
    with enforced(alice):
        Tracked.objects.get().save()
    assert everything() == before


def test_subclasses_follow_their_own_policy(alice):
    Place.objects.create(name="park")
    _hidden, shown = (Bar.objects.create(name=name, takings=SECRET, budget=SECRET) for name in ("hidden", "shown"))
    grant(alice, "view", Place)
    grant(alice, ["view", "change"], shown)
    with enforced(alice):
        park, bar = Place.objects.select_subclasses().order_by("name")
        assert (type(park), type(bar), bar.name, bar.takings, bar.budget) == (Place, Bar, "shown", None, None)
        bar.name = "renamed"
        bar.save()
    assert Bar.objects.values_list("takings", "budget").get(name="renamed") == (SECRET, SECRET)

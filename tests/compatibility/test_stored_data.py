"""What the release stored, in a database or in a fixture, means the same to today's package."""

from functools import cache
from types import SimpleNamespace

import pytest

from tests.compatibility.support import TODAY, assert_kept, assert_same_contents

READ = ["rows", "decisions", "management", "routes"]
WRITE = ["repeat", "merge", "undo"]
DUMPS = {
    "plain": "",
    "natural": "--natural-foreign --natural-primary --exclude contenttypes --exclude auth.permission",
}


@pytest.fixture(scope="module")
def built(release, new_site):
    """built(apps) is a site that the release has filled, and what the release said of it."""

    @cache
    def build(apps):
        site = new_site(apps)
        dumps = [f"manage dumpdata {options} --output {name}{apps}.json" for name, options in DUMPS.items()]
        return site, site.run(release, "manage migrate", "create", *dumps, "contents", *READ, "pickled", *WRITE)

    return build


@pytest.fixture(scope="module", params=["", "people"], ids=["integer user key", "text user key"])
def upgraded(request, built):
    site, before = built(request.param)
    return SimpleNamespace(before=before, after=site.run(TODAY, "manage migrate", *READ, "unpickled", *WRITE))


@pytest.fixture(scope="module", params=DUMPS)
def loaded(request, built, new_site):
    _site, before = built("")
    prepare = ["manage migrate", *(["empty"] if request.param == "plain" else [])]
    steps = [*prepare, f"manage loaddata {request.param}.json", "contents", "decisions", *WRITE]
    return SimpleNamespace(before=before, after=new_site().run(TODAY, *steps))


def test_the_sample_fills_every_column_of_every_released_table(upgraded):
    tables = {name: rows for name, rows in upgraded.before["rows"].items() if name.startswith("accesscontrol_")}
    assert len(tables) == 11
    assert all(tables.values())
    unused = [
        f"{name}.{column}"
        for name, rows in tables.items()
        for column in next(iter(rows.values()))
        if {row[column] for row in rows.values()} <= {"None", "''", "0", "False"}
    ]
    # Only a bulk call marks its rows, and `migrate` does not use one.
    assert unused == ["accesscontrol_actionbit.batch"]


def test_each_sample_condition_opens_one_book(upgraded):
    answers = [value for name, value in upgraded.before["decisions"].items() if name.startswith("condition ")]
    assert answers == [[["atlas"], ["atlas"]]] * 13


@pytest.mark.parametrize("step", READ)
def test_migrating_changes_no_row_and_no_answer(upgraded, step):
    assert_kept(upgraded.before[step], upgraded.after[step])


def test_pickled_querysets_load_and_give_the_same_rows(upgraded):
    assert_kept(upgraded.before["pickled"], upgraded.after["unpickled"])


def assert_writes_find_the_records(before, after):
    assert set(after["repeat"].values()) == {0}
    assert [after["merge"][name] for name in ("Grant", "Restriction")] == [0, 0]
    assert all(after["undo"]["found"].values())
    for step in WRITE:
        assert_kept(before[step], after[step])


def test_migrated_records_can_be_repeated_merged_into_and_revoked(upgraded):
    assert_writes_find_the_records(upgraded.before, upgraded.after)


def test_a_fixture_loads_whole(loaded):
    assert_same_contents(loaded.before["contents"], loaded.after["contents"])


def test_a_fixture_gives_the_same_answers(loaded):
    assert_kept(loaded.before["decisions"], loaded.after["decisions"])


def test_loaded_records_can_be_repeated_merged_into_and_revoked(loaded):
    assert_writes_find_the_records(loaded.before, loaded.after)

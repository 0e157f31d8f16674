"""A project's data migration that uses the real models, and depends on our first migration alone, keeps working."""

import pytest

from tests.compatibility.support import TODAY, assert_kept, assert_same_contents

RESULTS = ["contents", "decisions", "repeat", "undo"]
OURS = sorted(path.stem for path in (TODAY / "accesscontrol/migrations").glob("[0-9]*.py"))


@pytest.fixture(scope="module")
def applied(release, new_site):
    """A site where the migration ran under the release, and what came of it."""
    site = new_site("about")
    return site, site.run(release, "manage migrate", *RESULTS)


@pytest.fixture
def assert_as_released(applied):
    def compare(found, roles_first=False):
        """With `roles_first`, the default roles took the first keys, so the events name the others by other keys."""
        _site, released = applied
        ignoring = {"AuditEvent": ["time", *(["key_int", "before", "after"] if roles_first else [])]}
        assert_same_contents(released["contents"], found["contents"], ignoring)
        for step in RESULTS[1:]:
            assert_kept(released[step], found[step])

    return compare


def test_it_was_applied_under_the_release(applied, assert_as_released):
    site, _released = applied
    assert_as_released(site.run(TODAY, "manage migrate", *RESULTS))


def test_it_runs_before_our_later_migrations_on_a_new_database(new_site, assert_as_released):
    found = new_site("about").run(TODAY, "manage migrate", "migrated_after", *RESULTS)
    assert found["migrated_after"] == OURS[:1]
    assert_as_released(found)


def test_its_app_is_migrated_alone(new_site, assert_as_released):
    site = new_site("about")
    assert site.run(TODAY, "manage migrate about", "migrated_after")["migrated_after"] == OURS[:1]
    assert_as_released(site.run(TODAY, "manage migrate", *RESULTS))


def test_it_runs_after_our_later_migrations(new_site, assert_as_released):
    found = new_site("about").run(TODAY, "manage migrate accesscontrol", "manage migrate", "migrated_after", *RESULTS)
    assert found["migrated_after"] == OURS
    assert_as_released(found, roles_first=True)


def test_it_is_deployed_together_with_the_upgrade(release, new_site, assert_as_released):
    site = new_site("about")
    site.run(release, "manage migrate library")
    found = site.run(TODAY, "manage migrate", "migrated_after", *RESULTS)
    assert found["migrated_after"] == OURS[:1]
    assert_as_released(found, roles_first=True)

"""django-reversion's versions and admin pages."""

import pytest
import reversion
from django.core import checks
from django.core.serializers import serialize
from reversion.models import Version

from accesscontrol import AccessDenied, enforced, grant
from tests.packages.admin_addons.models import Label, Report, Section


@pytest.fixture
def report(alice):
    """It has a hidden budget, label and section, and a version from when it had another name and budget."""
    with reversion.create_revision():
        row = Report.objects.create(name="first", budget=71001)
        row.labels.add(Label.objects.create(name="covert-label"))
        Section.objects.create(name="covert-section", report=row)
    with reversion.create_revision():
        Report.objects.create(name="covert-report")
    Report.objects.filter(pk=row.pk).update(name="second", budget=72002)
    grant(alice, ["view", "change"], row)
    return row


def stored(report):
    row = Report.objects.get(pk=report.pk)
    return row.name, row.budget, row.labels.count(), row.sections.count()


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_revision_records_what_its_author_cannot_see(alice, report, by_hand):
    with enforced(alice), reversion.create_revision(manage_manually=by_hand):
        row = Report.objects.get()
        row.name = "third"
        row.save()
        if by_hand:
            reversion.add_to_revision(row)
        assert row.budget is None
    Report.objects.update(name="fourth", budget=0)
    Version.objects.get_for_object(report).first().revision.revert(delete=True)
    assert stored(report) == ("third", 72002, 1, 1)


def test_versions_follow_their_row(alice, report):
    with enforced(alice):
        [version] = Version.objects.get_for_model(Report)
        assert version.field_dict == {"id": report.pk, "name": "first", "budget": None, "labels": []}
        assert not Version.objects.get_deleted(Report)
        with pytest.raises(AccessDenied):
            assert Version.objects.get(object_repr="covert-report").field_dict
    grant(alice, "view", report, fields="budget")
    with enforced(alice):
        assert version.field_dict["budget"] == 71001


def test_the_pages_show_nothing_hidden_and_revert_loses_nothing(alice, client, site, report):
    grant(alice, "add", Report)
    url, covert = f"{site}/report/{report.pk}/history/", Version.objects.get(object_repr="covert-report")
    version = f"{url}{Version.objects.get_for_object(report).get().pk}/"
    for address in (url, version, f"{site}/report/recover/"):
        page = client.get(address)
        assert (page.status_code, [word for word in ("covert", "71001", "72002") if word in page.text]) == (200, [])
    assert client.get(f"{site}/report/recover/{covert.pk}/").status_code == 404
    sent = {"name": "first", "sections-TOTAL_FORMS": 0, "sections-INITIAL_FORMS": 0}
    assert client.post(version, sent).status_code == 302
    assert stored(report) == ("first", 72002, 1, 1)


def test_a_revert_needs_change(alice):
    with reversion.create_revision():
        row = Report.objects.create(name="first")
    Report.objects.update(name="second")
    grant(alice, "view", row)
    with enforced(alice), pytest.raises(AccessDenied):
        Version.objects.get_for_object(row).get().revert()


def test_a_deleted_row_comes_back_whole_or_not_at_all(alice):
    with reversion.create_revision():
        Report.objects.create(name="gone", budget=71001)
    Report.objects.all().delete()
    grant(alice, ["view", "add"], Report)
    with enforced(alice), pytest.raises(AccessDenied):
        Version.objects.get_deleted(Report).get().revert()
    grant(alice, "add", Report, fields="budget")
    with enforced(alice):
        Version.objects.get_deleted(Report).get().revert()
    assert Report.objects.get().budget == 71001


def test_a_system_check_says_what_stays_open(db):
    [found] = [each for each in checks.run_checks() if each.id == "accesscontrol.W024"]
    assert "admin_addons.Report" in found.msg


@pytest.fixture
def by_name(report, monkeypatch):
    """The key of a version of the report that names its hidden label by a natural key."""
    monkeypatch.setattr(Label, "natural_key", lambda label: [label.name], raising=False)
    monkeypatch.setattr(Label.objects, "get_by_natural_key", lambda name: Label.objects.get(name=name), raising=False)
    version = Version.objects.get_for_object(report).get()
    version.serialized_data = serialize("json", [report], use_natural_foreign_keys=True)
    version.save()
    assert "covert-label" in version.serialized_data
    return version.pk


def test_a_version_that_names_a_hidden_row_by_natural_key_is_read(alice, by_name):
    with enforced(alice):
        assert Version.objects.get(pk=by_name).field_dict["labels"] == []


def test_such_a_version_is_reverted_to(alice, report, by_name):
    with enforced(alice):
        Version.objects.get(pk=by_name).revert()
    assert stored(report) == ("first", 72002, 1, 1)

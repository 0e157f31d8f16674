"""django-simple-history's rows, diffs and reverts."""

import pytest

from accesscontrol import AccessDenied, enforced, grant
from tests.packages.admin_addons.models import Page


@pytest.fixture
def page(alice):
    row = Page.objects.create(name="first", budget=71001)
    row.name, row.budget = "second", 72002
    row.save()
    grant(alice, ["view", "change"], row)
    Page.objects.create(name="covert")
    return row


def stored(page):
    return Page.objects.values_list("name", "budget").get(pk=page.pk)


def test_history_rows_and_diffs_have_nothing_hidden(alice, page):
    with enforced(alice):
        new, old = Page.history.all()
        assert (new.budget, old.instance.budget, new.diff_against(old).changed_fields) == (None, None, ["name"])


def test_a_save_records_the_hidden_value(alice, page):
    with enforced(alice):
        row = Page.objects.get()
        row.name = "third"
        row.save()
    assert page.history.values_list("name", "budget").first() == ("third", 72002)


def test_saving_an_old_instance_keeps_the_hidden_value(alice, page):
    with enforced(alice):
        Page.history.earliest().instance.save()
    assert stored(page) == ("first", 72002)


def test_the_pages_show_nothing_hidden_and_revert_loses_nothing(client, site, page):
    url, covert = f"{site}/page/{page.pk}/history/", Page.objects.get(name="covert")
    version = f"{url}{page.history.earliest().pk}/"
    for text in (client.get(url).text, client.get(version).text):
        assert ("first" in text, "71001" in text, "72002" in text) == (True, False, False)
    assert client.get(f"{site}/page/{covert.pk}/history/").status_code == 404
    assert client.post(version, {"name": "first"}).status_code == 302
    assert stored(page) == ("first", 72002)


def test_a_deleted_row_comes_back_whole_or_not_at_all(alice, page):
    Page.objects.filter(pk=page.pk).delete()
    grant(alice, ["view", "add"], Page)
    with enforced(alice), pytest.raises(AccessDenied):
        Page.history.filter(id=page.pk).latest().instance.save()
    assert not Page.objects.filter(pk=page.pk).exists()
    grant(alice, "add", Page, fields="budget")
    with enforced(alice):
        Page.history.filter(id=page.pk).latest().instance.save()
    assert stored(page) == ("second", 72002)

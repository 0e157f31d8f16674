"""A drive: folder owners reach all below, visitors follow share links, and uploads count against a quota."""

from datetime import timedelta
from types import SimpleNamespace

import pytest
from django.utils import timezone

from accesscontrol import AccessDenied, access, assign
from tests.scenarios.models import File, Folder, Link
from tests.support import agreed


@pytest.fixture
def d(u):
    """Ann's folder has Ben's inside it, and that has one without an owner."""
    home = Folder.objects.create(name="home", owner=u.ann)
    bens = Folder.objects.create(name="bens", parent=home, owner=u.ben)
    deep = Folder.objects.create(name="deep", parent=bens)
    top, low = File.objects.create(name="top", folder=home, size=60), File.objects.create(name="low", folder=deep)
    return SimpleNamespace(home=home, bens=bens, deep=deep, top=top, low=low)


def test_an_owner_reaches_and_shares_all_below(u, d):
    assert [agreed(user, "delete", File) for user in (u.ann, u.ben, u.cat)] == [{d.top, d.low}, {d.low}, set()]
    with pytest.raises(AccessDenied):
        assign(u.cat, "reader", on=d.home, by=u.ben)
    assign(u.cat, "reader", on=d.deep, by=u.ben)
    assert agreed(u.cat, "view", File) == {d.low}


def test_an_owner_can_hand_a_folder_over(u, d):
    d.bens.owner = u.cat
    access(u.ben).save(d.bens)
    assert [agreed(user, "view", File) for user in (u.ben, u.cat)] == [set(), {d.low}]


@pytest.mark.parametrize("page", ["/download/{}/", "/files/{}/"])
def test_a_share_link_opens_one_file_to_a_visitor_until_it_expires(u, d, client, page):
    access(u.ben).save(Link(file=d.low, token="s3cret", expires=timezone.now() + timedelta(days=1)))

    def opens(file, share):
        return client.get(page.format(file.pk), {"share": share}).status_code == 200

    assert [opens(d.low, "s3cret"), opens(d.top, "s3cret"), opens(d.low, "guess"), opens(d.low, "")] == [
        True,
        *[False] * 3,
    ]
    assert client.patch(f"/files/{d.low.pk}/?share=s3cret", {"name": "x"}, "application/json").status_code == 403
    Link.objects.update(expires=timezone.now())
    assert not opens(d.low, "s3cret")


def test_an_upload_must_fit_the_quota_that_comes_with_the_request(u, d, client_of):
    def upload(size):
        return client_of(u.ann).post("/files/", {"name": "new", "folder": d.home.pk, "size": size}).status_code

    assert [upload(41), upload(40), upload(1)] == [403, 201, 403]
    assert not access(u.ann).can("add", File(folder=d.home, size=0))
    assert access(u.ann, given={"free_space": 5}).can("add", File(folder=d.home, size=5))

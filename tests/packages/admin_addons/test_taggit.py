"""Typing django-taggit's tags in the admin, where tags have a policy."""

import pytest
from taggit.models import Tag

from accesscontrol import grant
from tests.packages.admin_addons.models import Article


@pytest.fixture
def article(alice):
    row = Article.objects.create(name="open")
    row.tags.add("green", "covert")
    Tag.objects.create(name="secret")
    grant(alice, ["view", "change"], row)
    grant(alice, "view", Tag, where={"name__in": ["green", "red"]})
    return row


@pytest.fixture
def type_in(client, site, article):
    def send(tags):
        response = client.post(f"{site}/article/{article.pk}/change/", {"name": "open", "tags": tags})
        return response.status_code, set(article.tags.names())

    return send


def test_a_hidden_tag_is_not_shown_and_stays(client, site, article, type_in):
    text = client.get(f"{site}/article/{article.pk}/change/").text
    assert ("green" in text, "covert" in text) == (True, False)
    assert type_in("") == (302, {"covert"})


def test_a_new_tag_needs_add(alice, type_in):
    assert type_in("red") == (403, {"green", "covert"})
    grant(alice, "add", Tag)
    assert type_in("red") == (302, {"red", "covert"})


@pytest.mark.parametrize("may_add", [False, True])
def test_the_name_of_a_hidden_tag_is_refused(alice, type_in, may_add):
    if may_add:
        grant(alice, "add", Tag)
    assert type_in("secret") == (403, {"green", "covert"})

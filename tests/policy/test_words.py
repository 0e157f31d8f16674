from datetime import timedelta

import pytest
from django.db.models import F, Q
from django.utils.translation import gettext_lazy

from accesscontrol import (
    ALWAYS,
    NEVER,
    ConfigurationError,
    access,
    every,
    given,
    granted,
    has_role,
    may,
    me,
    now,
    predicate,
    user_is,
    where,
)
from accesscontrol.policy import words
from tests.app.models import Doc, Paper
from tests.support import agreed


@pytest.mark.parametrize(
    ("rule", "text"),
    [
        (where(reviewer=me), "they are its reviewer"),
        (~where(owner_id=me.pk), "they are not its owner"),
        (where(project__lead=me), "they are the lead of its project"),
        (where(tags__name="a"), "the name of one of its tags is “a”"),
        (where(notes__isnull=False), "one of its notes is not empty"),
        (where(department=me.profile.department), "its department is their profile department"),
        (where(name=me.claims["a"]["b"]), "its name is the “a.b” in their sign-in token"),
        (where(name=given.share), "its name is the “share” that came with the request"),
        (where(pages__range=(1, 3)), "its pages is between 1 and 3"),
        (where(name=F("secret")), "its name is its secret"),
        (where(Q(pages=1) | ~Q(status="draft")), "its pages is 1 or its status is not “draft”"),
        (user_is(is_staff=True), "their staff status is yes"),
        (user_is(last_login__gt=now - timedelta(3)), "their last login is after 3\xa0days ago"),
        (user_is(date_joined__year=2020), "the year of their date joined is 2020"),
        (
            granted() & (may("view", on="project") | ~has_role("x")),
            "a grant or role gives change and "
            "(they may view its project or it is not so that they have the role “x” here)",
        ),
        (granted("view", on="project"), "a grant or role gives view on its project"),
        (every("tags", where(colour=None)), "for each of its tags, its colour is empty"),
        (predicate(lambda user, row: True), "a check in the code passes"),
        (ALWAYS | NEVER, "it is open to all or it is open to nobody"),
        ((granted() | NEVER).label(gettext_lazy("it was shared")) & ALWAYS, "it was shared and it is open to all"),
    ],
)
def test_a_rule_reads_as_a_sentence(rule, text):
    assert words.of_rule(rule, Doc, "change") == text


def test_a_label_changes_the_explanation_and_not_the_decision(m, policy):
    reviews = where(reviewer=me)
    policy(Paper, rules={"view": (granted() | reviews.label("they review it")).label("they work on it")})
    assert agreed(m.rita, "view", Paper) == {m.recipe}
    lines = str(access(m.rita).explain("view", m.recipe)).splitlines()
    assert {"    [yes] they work on it", "      [yes] they review it"} <= set(lines)
    assert reviews.text is None


@pytest.mark.parametrize("text", ["", None, 3])
def test_a_label_is_text(text):
    with pytest.raises(ConfigurationError):
        granted().label(text)

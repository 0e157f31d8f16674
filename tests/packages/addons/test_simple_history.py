"""django-simple-history's rows and admin pages follow the policy of the model that they track."""

import pytest
from django.contrib.auth.models import User
from rest_framework import serializers

from accesscontrol import NEVER, Policy, access, grant, granted, me, predicate, register, where, who
from accesscontrol.policy.registry import registry
from tests.packages.addons.models import Document, Label

History = Document.history.model


def url(row, version=None):
    return f"/admin/addons/document/{row.pk}/history/" + (f"{version.pk}/" if version else "")


def edit(row, **values):
    """Save these values, and return the version that was the latest before."""
    before = row.history.latest()
    for name, value in values.items():
        setattr(row, name, value)
    row.save()
    return before


def delete(row):
    Document.objects.get(pk=row.pk).delete()


def seen(who, field=None, action="view", **options):
    """The names in the versions that the user may see, after making sure that the list and the check agree."""
    mine = access(User.objects.get(pk=who.pk), **options)
    listed = set(mine.filter(action, History, field))
    assert listed == {version for version in History.objects.all() if mine.can(action, version, field)}
    return {version.name for version in listed}


def test_versions_are_as_visible_as_their_row_is_now(w):
    assert seen(w.alice) == set()
    grant(w.alice, "view", Document)
    edit(w.a, name="second")
    assert seen(w.alice) == {"doc-a", "second"}
    assert seen(w.alice, action="change") == seen(w.alice, action="add") == set()
    edit(w.a, project=w.pB)
    assert seen(w.alice) == set()


def test_a_protected_field_is_protected_in_every_version(w, call):
    class Versions(serializers.ModelSerializer):
        class Meta:
            model = History
            fields = ["name", "budget"]

    grant(w.alice, "view", w.a)
    assert seen(w.alice, "budget") == set()
    assert call(History, Versions).data == [{"name": "doc-a"}]
    grant(w.alice, "view", w.a, fields=["budget"])
    assert seen(w.alice, "budget") == {"doc-a"}
    assert call(History, Versions).data == [{"name": "doc-a", "budget": 71001}]


def test_a_superuser_who_is_confined_sees_one_realm(w):
    root = User.objects.create(username="root", is_superuser=True)
    assert seen(root) == {"doc-a", "doc-b"}
    assert seen(root, realm=w.A) == {"doc-a"}
    assert seen(root, action="share", realm=w.A) == set()


def test_a_deleted_row_is_judged_as_it_last_was(w):
    grant(w.alice, "view", Document)
    edit(Document.objects.create(name="moved", project=w.pA), project=w.pB)
    Document.objects.all().delete()
    assert seen(w.alice) == {"doc-a"}
    assert seen(w.alice, "budget") == set()
    grant(w.alice, "view", Document, fields=["budget"])
    assert seen(w.alice, "budget") == {"doc-a"}


@pytest.mark.parametrize(
    ("rule", "is_seen"),
    [
        (where(owner=me), True),
        (~where(owner=me), False),
        (where(name__startswith="doc"), True),
        (where(name__startswith="other"), False),
        (where(project__name="project-a"), True),
        # What a version cannot tell counts against it.
        (~where(labels__name="secret"), False),
        (predicate(lambda principal, row: True), False),
    ],
)
def test_rules_read_the_last_version_of_a_deleted_row(w, policy, rule, is_seen):
    policy(Document, rules={"view": rule})
    edit(w.a, owner=w.alice)
    delete(w.a)
    assert seen(w.alice) == ({"doc-a"} if is_seen else set())


def test_versions_do_not_lose_their_realm_with_their_parent(w, policy):
    policy(Document, realm_optional=True)
    grant(w.alice, "view", Document)
    w.pB.delete()
    assert seen(w.alice) == {"doc-a"}


def test_a_row_that_reuses_a_key_does_not_open_the_earlier_one(w):
    delete(w.b)
    grant(w.alice, "view", Document.objects.create(pk=w.b.pk, name="new", project=w.pA))
    assert "doc-b" not in seen(w.alice)


def test_a_policy_of_the_projects_own_wins(w):
    grant(w.alice, "view", w.a)
    register(History)(type("Own", (Policy,), {"rules": {"*": NEVER}}))
    try:
        assert seen(w.alice) == set()
    finally:
        registry.put(History, None)
    assert seen(w.alice) == {"doc-a"}


def test_the_history_of_a_model_without_a_policy_has_none(policy):
    policy(Document)
    registry.put(Document, None)
    assert registry.find(History) is None


def test_the_pages_show_old_values_only_with_their_grant(w, client):
    first = edit(w.a, name="second", budget=75005)
    grant(w.alice, ["view", "change"], w.a)
    for page in (client.get(url(w.a)).text, client.get(url(w.a, first)).text):
        assert "doc-a" in page
        assert "71001" not in page
        assert "75005" not in page
    grant(w.alice, "view", w.a, fields=["budget"])
    assert "71001" in client.get(url(w.a)).text
    assert "71001" in client.get(url(w.a, first)).text


def test_old_values_do_not_decide_who_sees_a_field(w, client, policy):
    policy(Document, field_rules={"budget": {"view": where(owner=me)}})
    grant(w.alice, "view", w.a)
    edit(w.a, owner=w.alice)
    owned = edit(w.a, owner=None)
    assert "71001" not in client.get(url(w.a, owned)).text


def test_the_page_names_no_hidden_rows_or_authors(w, client):
    w.b._history_user = User.objects.create(username="outsider")
    w.B.members.add(w.b._history_user)
    edit(w.b, project=w.pA)
    shown, hidden = (Label.objects.create(name=name) for name in ("open-label", "hidden-label"))
    w.b.labels.add(shown, hidden)
    for row in (w.b, w.pA, shown):
        grant(w.alice, "view", row)
    page = client.get(url(w.b)).text
    assert [name for name in ("project-a", "open-label") if name not in page] == []
    assert [name for name in ("project-b", "hidden-label", "outsider") if name in page] == []


def test_the_links_of_a_protected_field_are_hidden(w, client, policy):
    policy(Document, protected_fields=["labels"])
    w.a.labels.add(Label.objects.create(name="open-label"))
    grant(w.alice, "view", w.a)
    grant(w.alice, "view", Label)
    assert "open-label" not in client.get(url(w.a)).text
    grant(w.alice, "view", w.a, fields=["labels"])
    assert "open-label" in client.get(url(w.a)).text


def test_the_pages_of_a_hidden_row_are_not_found(w, client):
    grant(w.alice, ["view", "change"], Document)
    first = edit(w.a, project=w.pB)
    for address in (url(w.a), url(w.a, first), f"{url(w.a)}nonsense/", "/admin/addons/document/nonsense/history/"):
        assert client.get(address).status_code == 404
    assert client.post(url(w.a, first), {"name": "x", "project": w.pA.pk}).status_code == 404


@pytest.mark.parametrize(
    ("action", "sent", "budget"), [(None, {}, 75005), ("view", {}, 75005), ("change", {"budget": 71001}, 71001)]
)
def test_revert_writes_only_the_fields_that_may_be_changed(w, client, action, sent, budget):
    first = edit(w.a, name="second", budget=75005)
    grant(w.alice, ["view", "change"], w.a)
    if action:
        grant(w.alice, action, w.a, fields=["budget"])
    assert client.post(url(w.a, first), {"name": "doc-a", "project": w.pA.pk, **sent}).status_code == 302
    w.a.refresh_from_db()
    assert (w.a.name, w.a.budget, w.a.history.latest().budget) == ("doc-a", budget, budget)


def test_revert_needs_change_on_the_row_as_it_is_now(w, client, policy):
    policy(Document, rules={"change": granted() | where(name="doc-a")})
    first = edit(w.a, name="second")
    grant(w.alice, "view", w.a)
    assert client.post(url(w.a, first), {"name": "doc-a", "project": w.pA.pk}).status_code == 403
    assert Document.objects.get(pk=w.a.pk).name == "second"


def test_bringing_a_deleted_row_back_needs_add(w, client):
    row = Document.objects.create(name="gone", project=w.pA)
    first, data = row.history.latest(), {"name": "gone", "project": w.pA.pk}
    delete(row)
    grant(w.alice, ["view", "change"], Document)
    assert "gone" in client.get(url(row)).text
    assert client.post(url(row, first), data).status_code == 403
    grant(w.alice, "add", Document)
    assert client.post(url(row, first), data).status_code == 302
    assert Document.objects.get(pk=row.pk).name == "gone"


def test_who_and_explain_agree_with_the_check(w):
    version = w.a.history.get()
    assert (list(who("view", version)), bool(access(w.alice).explain("view", version))) == ([], False)
    grant(w.alice, "view", w.a)
    assert (list(who("view", version)), bool(access(w.alice).explain("view", version))) == ([w.alice], True)

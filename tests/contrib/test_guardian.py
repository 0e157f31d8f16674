import random
from io import StringIO

import pytest
from django.contrib.auth.models import Permission, User
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext
from guardian.models import UserObjectPermission
from guardian.shortcuts import assign_perm, get_objects_for_user, get_perms

from accesscontrol import ALWAYS, access, grant
from accesscontrol.models import AuditEvent, Grant
from tests import factories
from tests.app.engine_models import AddressKeyed, BigKeyed, CaseKeyed, DateKeyed, SlugKeyed
from tests.app.models import Doc, Ledger, LedgerGroupPermission, LedgerUserPermission, Memo, Note, Receipt, Tag
from tests.support import allowed

COMMAND = "accesscontrol.management.commands.access_import_guardian.Command"


def run(*arguments):
    out, err = StringIO(), StringIO()
    call_command("access_import_guardian", *arguments, stdout=out, stderr=err)
    return out.getvalue(), err.getvalue()


def grants():
    return set(Grant.objects.filter(from_code=False).values_list("pk", "signature", "mask"))


@pytest.fixture(autouse=True)
def ledgers(policy):
    policy(Ledger, actions={"audit": 32, "close": 64})
    policy(Receipt)


@pytest.mark.parametrize("size", ["1", "7", "2000"])
def test_every_user_ends_up_with_the_rows_that_guardian_gave(w, size):
    dice, groups = random.Random(1), factories.GroupFactory.create_batch(3)
    users = [*factories.UserFactory.create_batch(5), factories.UserFactory(is_superuser=True)]
    for user in users:
        user.groups.set(dice.sample(groups, dice.randrange(3)))
    rows = {
        Doc: [w.a1, w.a2, w.b1],
        **{model: [model.objects.create() for _ in range(4)] for model in (Ledger, Receipt)},
    }
    asked = [
        (model, action, f"app.{action}_{model._meta.model_name}") for model in rows for action in ("view", "change")
    ]
    asked += [(Ledger, "audit", "app.audit_ledger"), (Ledger, "close", "app.can_close")]
    for model, _, name in dice.choices(asked, k=50):
        assign_perm(name, dice.choice([*users, *groups]), dice.choice(rows[model]))
    assign_perm("app.view_ledger", users[0])
    assert LedgerUserPermission.objects.exists() and LedgerGroupPermission.objects.exists()

    assert "Could not map" not in run("--batch-size", size, "--map", "app.can_close=close")[0]
    for user in User.objects.all():
        for model, action, name in asked:
            assert allowed(user, action, model) == set(get_objects_for_user(user, name, model))


def test_a_dry_run_writes_nothing_and_a_repeat_changes_nothing(w):
    for name in ("view_doc", "change_doc"):
        assign_perm(name, w.alice, w.a1)
    out, progress = run("--dry-run", "--batch-size=1")
    assert ("Would import 2 " in out, grants()) == (True, set())
    assert progress.splitlines() == [f"[{'#' * 15:30}] 1 of 2", f"[{'#' * 30}] 2 of 2"]
    grant(w.alice, "delete", on=w.a1)
    assert run("--verbosity=0")[1] == ""
    before = grants(), AuditEvent.objects.count()
    run()
    assert ((grants(), AuditEvent.objects.count()), [mask for *_, mask in before[0]]) == (before, [22])
    assert UserObjectPermission.objects.count() == 2


def test_what_cannot_be_mapped_is_reported(w):
    assign_perm("view_note", w.alice, Note.objects.create(doc=w.a1))
    assign_perm("can_close", w.alice, Ledger.objects.create())
    assign_perm("view_doc", w.alice, w.a2)
    permission = Permission.objects.get(codename="view_doc")
    UserObjectPermission.objects.bulk_create(
        UserObjectPermission(user=w.bob, permission=permission, content_type=permission.content_type, object_pk=key)
        for key in ("999999", "x", "9" * 40)
    )
    lines = [" ".join(line.split()) for line in run()[0].splitlines()]
    assert [line.partition(", since")[0] for line in lines if line.startswith("Lose")] == [
        "Lose: app.can_close, for 1 user (alice)",
        "Lose: app.view_note, for 1 user (alice)",
    ]
    assert lines[-7:] == [
        "Note: app.Doc: a grant also opens the row as app.Memo, unless that has a policy.",
        "Imported 1 object permissions.",
        "1 app.view_doc",
        "Could not map 5:",
        "1 app.can_close: the policy has no such action; declare it, or use --map",
        "3 app.view_doc: its row does not exist",
        "1 app.view_note: its model has no policy",
    ]
    assert len(grants()) == 1


def generic(user, permission, row):
    """A row as guardian's bulk calls or raw SQL can leave it, with no validation."""
    kind = ContentType.objects.get_for_model(row)
    UserObjectPermission.objects.bulk_create(
        [UserObjectPermission(user=user, permission=permission, content_type=kind, object_pk=str(row.pk))]
    )


def test_a_childs_permission_goes_to_its_parent_row_only_when_asked(w):
    memo = Memo.objects.create(project=w.pA)
    assign_perm("view_memo", w.alice, memo)
    assert ("would open the row as app.Doc too" in run()[0], grants()) == (True, set())
    assert "also opens the row as app.Memo" in run("--map=app.view_memo=view")[0]
    assert list(access(w.alice).filter("view", Memo)) == [memo]


def test_a_child_with_its_own_policy_opens_no_other_row_of_its_parent(w, policy):
    policy(Memo)
    memo = Memo.objects.create(project=w.pA)
    assign_perm("view_memo", w.alice, memo)
    run()
    assert (allowed(w.alice, "view", Memo), allowed(w.alice, "view", Doc)) == ({memo}, {memo.doc_ptr})


def test_rows_that_guardian_ignores_give_nothing(w, monkeypatch):
    named = {each.codename: each for each in Permission.objects.filter(content_type__app_label="app")}
    tag = Tag.objects.filter(pk=w.a1.pk).first() or Tag.objects.create(pk=w.a1.pk)
    generic(w.alice, named["view_doc"], tag)
    generic(w.alice, named["view_docproxy"], w.a1)
    # Left from before the model had a table with direct keys.
    generic(w.alice, named["view_ledger"], ledger := Ledger.objects.create())
    LedgerUserPermission.objects.bulk_create(
        [LedgerUserPermission(user=w.alice, permission=named["view_receipt"], content_object=ledger)]
    )
    assign_perm("change_ledger", factories.GroupFactory(), ledger)
    monkeypatch.setattr(LedgerGroupPermission, "enabled", False, raising=False)
    assert [get_perms(w.alice, row) for row in (w.a1, tag, ledger)] == [[], [], []]
    out = run("--map=app.view_docproxy=view")[0]
    assert (out.count("guardian ignores it"), grants()) == (5, set())


def test_rows_that_the_tables_manager_hides_give_nothing(w, monkeypatch):
    assign_perm("view_ledger", w.alice, Ledger.objects.create())
    monkeypatch.setattr(LedgerUserPermission.objects, "get_queryset", LedgerUserPermission._base_manager.none)
    run()
    assert grants() == set()


@pytest.mark.parametrize(
    ("codename", "action"), [("change", "change"), ("share", "share"), ("share_ledger", "share"), ("audit", "audit")]
)
def test_a_codename_that_would_gain_a_meaning_needs_a_map(w, codename, action):
    Permission.objects.create(codename=codename, content_type=ContentType.objects.get_for_model(Ledger))
    assign_perm(codename, w.alice, ledger := Ledger.objects.create())
    assert ("use --map" in run()[0], grants()) == (True, set())
    run(f"--map=app.{codename}={action}")
    assert allowed(w.alice, action, Ledger) == {ledger}


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (CaseKeyed, ["a", "A"]),
        (CaseKeyed, [" a", "a"]),
        (SlugKeyed, ["007", "7"]),
        (BigKeyed, [2**40, 1]),
        (AddressKeyed, ["2001:db8::1", "2001:db8::2"]),
        (DateKeyed, ["2026-01-01", "2026-01-02"]),
    ],
)
def test_each_kind_of_key_names_its_row_alone(w, policy, model, keys):
    policy(model)
    given, _ = (model.objects.get(pk=model.objects.create(pk=key).pk) for key in keys)
    assign_perm(f"view_{model._meta.model_name}", w.alice, given)
    run()
    assert allowed(w.alice, "view", model) == {given}


def test_a_table_for_another_kind_of_group_gives_nothing(w, monkeypatch):
    assign_perm("view_ledger", factories.GroupFactory(), Ledger.objects.create())
    monkeypatch.setitem(vars(LedgerGroupPermission._meta.get_field("group")), "foreign_related_fields", (Tag._meta.pk,))
    assert ("not named by the key of auth.Group" in run()[0], grants()) == (True, set())


def test_an_inactive_user_gets_nothing_until_active_again(w):
    assign_perm("view_doc", w.alice, w.a1)
    User.objects.update(is_active=False)
    run()
    assert allowed(User.objects.get(pk=w.alice.pk), "view", Doc) == set()
    User.objects.update(is_active=True)
    assert allowed(User.objects.get(pk=w.alice.pk), "view", Doc) == {w.a1}


def test_a_repeat_finishes_an_interrupted_import(w, monkeypatch):
    for row in (w.a1, w.a2):
        assign_perm("view_doc", w.alice, row)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(f"{COMMAND}._progress", lambda *args: 1 / 0)
        run("--batch-size=1")
    assert len(grants()) == 1
    run()
    assert (len(grants()), allowed(w.alice, "view", Doc)) == (2, {w.a1, w.a2})


def test_it_says_what_will_not_work_as_before(shops, policy, settings):
    settings.ANONYMOUS_USER_NAME = "bob"
    policy(Tag, rules={"view": ALWAYS})
    assign_perm("view_product", shops.bob, shops.north_product)
    assign_perm("view_product", shops.carol, shops.north_product)
    assign_perm("view_tag", shops.alice, factories.TagFactory())
    out = run()[0]
    assert [words in out for words in ("members of its realm", "has no granted()", "need a public rule")] == [True] * 3


def test_its_queries_follow_the_batches_and_not_the_rows(w):
    counts = []
    for size in (5, 50):
        assign_perm(
            "view_tag", w.alice, Tag.objects.filter(pk__in=[t.pk for t in factories.TagFactory.create_batch(size)])
        )
        Grant.objects.filter(from_code=False).delete()
        with CaptureQueriesContext(connection) as queries:
            run()
        counts.append(len(queries))
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("--batch-size=0", "1 to 10,000"),
        ("--map=a.b=view --map=a.b=add", "two actions"),
        ("--map=x", "CODENAME=ACTION"),
        ("--map=app.x=view", "no permission"),
        ("--map=app.can_close=clsoe", "'close'"),
    ],
)
def test_bad_arguments_are_named(db, argument, cause):
    with pytest.raises(CommandError, match=cause):
        run(*argument.split())


def test_without_guardian_it_says_so(db, monkeypatch):
    monkeypatch.setattr("django.apps.apps.is_installed", lambda name: False)
    with pytest.raises(CommandError, match="INSTALLED_APPS"):
        run()

"""Every way of asking gives the reference's answer, whatever the policy, the holdings and their history."""

from copy import deepcopy
from itertools import count

import pytest
from django.contrib.auth.models import Group
from hypothesis import given

from accesscontrol import who
from tests.properties import strategies
from tests.properties.budget import examples, tally
from tests.properties.own_tables import OwnTables
from tests.properties.stage import MODELS, staged, undone
from tests.properties.strategies import KINDS, USERS, Maker

# Coverage must not depend on what happens to be generated.
pytestmark = [pytest.mark.django_db, pytest.mark.no_cover]


def concerned(change, turns):
    """The kinds of row to ask about after a change: the one that it names, or else each in turn."""
    match change:
        case ("grant" | "revoke" | "restrict" | "unrestrict", record, *_):
            return [record.kind]
        case ("permit", _, _, kind):
            return [kind]
        case ("wait", _):
            return ["shelf", "box"]
        case ("replace", _):
            # It may have been a team, with records on anything.
            return KINDS
    return [("card", "box", "card", "shelf", "site")[next(turns) % 5]]


def compare(stage, turns, kinds):
    """`explain` and `who` build their plans afresh for each row, so they are asked about one row at each turn."""
    for kind in kinds:
        rows = list(MODELS[kind].objects.order_by("pk"))
        if not rows:
            continue
        questions = list(stage.questions([kind]))
        expected = {(each, *asked): stage.expected(each, *asked) for each in stage.principals() for asked in questions}
        for principal in stage.principals():
            compare_principal(
                stage, principal, rows, {asked: expected[principal, *asked] for asked in questions}, turns
            )
        for asked in questions[next(turns) % 2 :: 2]:
            row = rows[next(turns) % len(rows)]
            found = sorted(who(asked[1], row, asked[2], given=stage.world.given).values_list("pk", flat=True))
            assert found == [user for user in USERS if row.pk in expected[(user, None), *asked]], ("who", asked, row)
            tally["decisions also compared with who"] += len(USERS)
        compare_teams(stage, questions[next(turns) % len(questions)], rows[next(turns) % len(rows)], turns)


def compare_teams(stage, asked, row, turns):
    kinds = ["group", *(kind for kind in KINDS if stage.world.policies[kind].members)]
    kind, (row_kind, action, field) = kinds[next(turns) % len(kinds)], asked
    found = who(action, row, field, holders=MODELS.get(kind, Group), given=stage.world.given)
    expected = stage.expected_teams(kind, action, (row_kind, row.pk), field)
    assert sorted(found.values_list("pk", flat=True)) == expected, ("who", kind, asked, row)
    tally["lists of teams compared with who"] += 1
    tally["teams in those lists"] += len(expected)


def compare_principal(stage, principal, rows, expected, turns):
    access, user = stage.access(*principal), stage.users[principal[0]]
    # Answers are remembered, so the first way of asking is the one that does the work. Each gets to be first.
    maps = access.actions_for(rows) if next(turns) % 8 else None
    for (kind, action, field), keys in expected.items():
        asked = (principal, kind, action, field)
        assert stage.listed(*asked) == keys, ("filter", asked)
        assert [row.pk for row in rows if access.can(action, row, field)] == keys, ("can", asked)
        tally["decisions compared with can and filter"] += len(rows)
        tally["decisions that were allowed"] += len(keys)
        if field is not None:
            continue
        maps = maps or access.actions_for(rows)
        assert [row.pk for row in rows if maps[row.pk][action]] == keys, ("actions_for", asked)
        tally["decisions also compared with actions_for"] += len(rows)
        # Django answers for a superuser itself, and has no way to pass `given`.
        overruled = user.is_superuser and not stage.world.option(kind, "superuser_bypass")
        if principal[1] is None and not overruled and not stage.world.given:
            assert [row.pk for row in rows if user.has_perm(f"app.{action}_{kind}", row)] == keys, ("has_perm", asked)
            tally["decisions also compared with has_perm"] += len(rows)
        if (turn := next(turns)) % 3 == 0:
            row = rows[turn // 3 % len(rows)]
            explanation = access.explain(action, row)
            assert bool(explanation) == (row.pk in keys), ("explain", asked, row)
            assert str(explanation)
            tally["decisions also compared with explain"] += 1


@pytest.mark.parametrize(("maker", "scenarios"), [(Maker, 3), (OwnTables, 4)], ids=["ours", "own tables"])
def test_every_way_of_asking_equals_the_reference(maker, scenarios):
    @examples(scenarios)
    @given(strategies.histories(maker))
    def run(scenario):
        turns = count()
        with staged(scenario) as stage:
            compare(stage, turns, KINDS)
            for change in scenario.changes:
                kinds = concerned(change[1][0] if change[0] == "roll back" else change, turns)
                if change[0] == "roll back":
                    before = deepcopy(stage.world)
                    with undone():
                        for inner in change[1]:
                            stage.make(inner)
                        compare(stage, turns, kinds)
                    stage.world = before
                else:
                    stage.make(change)
                compare(stage, turns, kinds)
        tally[f"scenarios with INLINE_LIMIT={scenario.inline_limit}"] += 1

    run()
    assert 0.1 < tally["decisions that were allowed"] / tally["decisions compared with can and filter"] < 0.9


@examples(4)
@given(strategies.restrictions())
def test_a_restriction_never_adds_access(scenario):
    with staged(scenario) as stage:
        asked = [(principal, *question) for principal in stage.principals() for question in stage.questions()]
        before = {each: set(stage.listed(*each)) for each in asked}
        for change in scenario.changes:
            stage.make(change)
        for each in asked:
            after = set(stage.listed(*each))
            assert after <= before[each], each
            tally["decisions that a restriction took away"] += len(before[each] - after)

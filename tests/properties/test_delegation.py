"""A user without `escalate` gives nobody a decision that they did not hold, but for one documented limit."""

from copy import deepcopy
from dataclasses import dataclass

import pytest
from hypothesis import given

from accesscontrol import AccessDenied, grant
from accesscontrol.models import Assignment, Grant, Restriction
from tests.properties import delegating
from tests.properties.budget import SCALE, examples, tally
from tests.properties.delegating import Delegating, DelegatingWithOwnTables
from tests.properties.reference import Judge
from tests.properties.stage import MODELS, staged
from tests.properties.strategies import KINDS, USERS

# Coverage must not depend on what happens to be generated.
pytestmark = [pytest.mark.django_db, pytest.mark.no_cover]


def decisions(stage, user):
    return {(*question, key) for question in stage.questions() for key in stage.expected((user, None), *question)}


@dataclass
class WithTheGiversGrants(Judge):
    """The limit: a rule may combine a grant or a role with something about its holder, which then is the receiver.

    So this is the receiver, before the call, with the giver's grants and roles lent to them. The giver's realms and
    restrictions come along, and nothing is lent to a negated rule.
    """

    giver: Judge = None
    negated: bool = False

    def can(self, action, row, field=None):
        free = all(
            self.giver.matches(each.where, row)
            for each in self.world.restrictions
            if each.kind == row[0] and each.action in (action, "view" if action == "list" else action)
            if each.role in self.giver.roles(row)
        )
        lent = free and self.giver.inside(row) and super().can(action, row, field)
        return lent or self.giver.can(action, row, field) or Judge(self.world, self.user).can(action, row, field)

    def has_field(self, action, row, field, member):
        return super().has_field(action, row, field, member) or self.giver.can(action, row, field)

    def holds(self, rule, action, row, public=False):
        match rule:
            case ("not", inner):
                self.negated = not self.negated
                found = not self.holds(inner, action, row, public)
                self.negated = not self.negated
                return found
            case ("may" | "granted" | "has_role", *_) if self.negated:
                return Judge(self.world, self.user).holds(rule, action, row, public)
            case ("granted" | "has_role", *_) if not public and self.giver.holds(rule, action, row):
                return True
        return super().holds(rule, action, row, public)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("maker", "count"), [(Delegating, 3), (DelegatingWithOwnTables, 5)], ids=["ours", "own tables"]
)
def test_calls_with_by_give_nothing_that_the_giver_did_not_hold(maker, count):
    @examples(count)
    @given(delegating.delegations(maker))
    def run(drawn):
        scenario, calls = drawn
        with staged(scenario, accounts=True) as stage:
            # The givers may attempt anything, so that it is the cap that refuses.
            for giver in Delegating.GIVERS:
                for model in (Grant, Assignment, Restriction):
                    grant(stage.users[giver], ["add", "delete"], on=model)
            for kind in KINDS:
                grant(stage.users[Delegating.GIVERS[0]], "share", on=MODELS[kind])
            had = {user: decisions(stage, user) for user in (None, *USERS)}
            for giver, change in calls:
                before = deepcopy(stage.world)
                try:
                    stage.make(change, by=stage.access(giver))
                except AccessDenied:
                    tally["calls with by= that were refused"] += 1
                    continue
                tally["calls with by= that were accepted"] += 1
                has = {user: decisions(stage, user) for user in had}
                for user in had:
                    tally["decisions that calls with by= gave"] += len(has[user] - had[user])
                    for kind, action, field, key in sorted(has[user] - had[user] - had[giver], key=repr):
                        limit = WithTheGiversGrants(before, user, giver=Judge(before, giver))
                        tally["of those, by the documented limit"] += 1
                        assert limit.can(action, (kind, key), field), (giver, change, user, kind, key, action, field)
                had = has
            for user, expected in had.items():
                found = {(*asked, key) for asked in stage.questions() for key in stage.listed((user, None), *asked)}
                assert found == expected, user

    run()
    # Two or three scenarios may happen to give nothing.
    assert SCALE < 1 or (tally["decisions that calls with by= gave"] and tally["calls with by= that were refused"])

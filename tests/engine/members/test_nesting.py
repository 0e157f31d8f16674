"""`Nesting` follows `subteams` in both directions."""

from accesscontrol.engine.members.all_users import Nesting
from accesscontrol.policy.registry import registry
from tests.app.models import Guild, Squad


def test_it_finds_the_teams_below_for_the_policies_that_it_is_given(t):
    eng, web = ((registry.get(Squad), each.pk) for each in (t.eng, t.web))
    assert Nesting().with_those_below([eng]) == Nesting().with_those_above([web]) == {eng, web}
    assert Nesting([registry.get(Guild)]).with_those_below([eng]) == {eng}

import pytest

from accesscontrol import assign, grant, revoke, unassign
from tests.app.models import Doc
from tests.granting.support import at_once, given
from tests.support import allowed


# One test, since each transactional test ends by emptying every table.
@pytest.mark.django_db(transaction=True)
def test_two_connections_giving_at_once_leave_one_record(w):
    for target, rows in [(Doc, {w.a1, w.a2, w.b1}), (w.a1, {w.a1}), ([w.a2, w.b1], {w.a2, w.b1})]:

        def give(actions, target=target):
            return lambda: grant(w.alice, actions, on=target)

        at_once(give("view"), give("view"))
        at_once(give("change"), give("delete"))
        assert {record.mask for record in given()} == {4 | 2 | 16}
        assert allowed(w.alice, "view", Doc) == rows
        assert revoke(w.alice, ["view", "change", "delete"], on=target) == (len(rows) if target is not Doc else 1)
        assert allowed(w.alice, "view", Doc) == set()
    at_once(*[lambda: assign(w.alice, "viewer")] * 2)
    assert unassign(w.alice, "viewer") == 1

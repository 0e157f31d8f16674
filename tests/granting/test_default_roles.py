"""What `migrate` does to default roles once the tables are there."""

from accesscontrol import assign
from tests.app.models import Doc
from tests.granting.support import migrate, stored
from tests.support import allowed


def test_migrating_again_changes_nothing(w):
    before = stored()
    migrate()
    assert stored() == before


def test_an_unused_bit_may_change_its_name(w, policy):
    policy(Doc, actions={"archive": 32}, default_roles={"editor": ["archive"]})
    migrate()
    assign(w.alice, "editor", on=w.pB)
    assert (allowed(w.alice, "archive", Doc), allowed(w.alice, "change", Doc)) == ({w.b1}, set())

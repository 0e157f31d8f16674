"""Who may view and change a protected field."""

from accesscontrol import SIGNED_IN, access, grant, where
from tests.app.models import Doc
from tests.engine.support import sized
from tests.support import allowed


@sized
class TestFields:
    def test_a_protected_field_needs_its_row_and_a_grant_of_its_own(self, w):
        grant(w.alice, "view", on=[w.a1, w.a2])
        grant(w.alice, "view", on=[w.a1, w.b1], fields="secret")
        alice = access(w.alice)
        assert [alice.can("view", row, "secret") for row in (w.a1, w.a2, w.b1)] == [True, False, False]
        assert list(alice.filter("view", Doc, "secret")) == [w.a1]
        assert alice.fields("view", w.a1) - alice.fields("view", w.a2) == {"secret"}
        assert alice.fields("view", w.b1) == set()
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}

    def test_changing_a_field_implies_viewing_it_and_not_the_reverse(self, w):
        grant(SIGNED_IN, ["view", "change"], on=Doc)
        grant(w.alice, "change", on=Doc, fields="*")
        grant(w.bob, "view", on=Doc, fields="secret")
        assert access(w.alice).can("view", w.a1, "secret")
        assert not access(w.bob).can("change", w.a1, "secret")

    def test_a_field_rule_stands_for_a_grant(self, w, policy):
        policy(Doc, protected_fields="__all__", field_rules={"secret": {"view": where(name="doc-a1")}})
        grant(w.alice, ["view", "change"], on=Doc)
        assert access(w.alice).fields("view", w.a1) == {"id", "secret"}
        assert access(w.alice).fields("view", w.a2) == access(w.alice).fields("change", w.a1) == {"id"}

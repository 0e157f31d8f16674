"""What was loaded or compiled for one principal, or under another policy, does not answer for the next."""

from accesscontrol import enforced, grant, unrestricted
from tests.app.models import Doc, Offer, Pal, Profile


def test_a_reverse_one_to_one_is_read_anew_on_each_side_of_unrestricted(w, policy):
    policy(Profile)
    profile = Profile.objects.create(user_id=w.bob.pk)
    with enforced(w.alice):
        assert not hasattr(w.bob, "profile")
        with unrestricted():
            assert w.bob.profile == profile
        assert not hasattr(w.bob, "profile")


def test_so_is_a_generic_key(e):
    key = Offer.objects.create(price=1, target=e.b1).pk
    with enforced(e.alice):
        offer = Offer.objects.get(pk=key)
        assert offer.target is None
        with unrestricted():
            assert offer.target == e.b1
        assert offer.target is None


def test_a_compiler_that_runs_twice_is_judged_twice(e):
    grant(e.bob, "view", on=e.b1)
    compiler = Doc.objects.order_by("name").values_list("name").query.get_compiler("default")
    for user, expected in [(e.alice, ["doc-a1", "doc-a2"]), (e.bob, ["doc-b1"])]:
        with enforced(user):
            assert [name for (name,) in compiler.results_iter()] == expected


def test_a_field_that_is_protected_later_is_hidden_in_a_row_that_defers_it(w, policy):
    with enforced(w.alice):
        Pal.objects.create(name="covert")
    policy(Pal, protected_fields=["name"])
    grant(w.alice, "view", on=Pal)
    with enforced(w.alice):
        assert Pal.objects.defer("name").get().name is None

"""How the rules of a policy decide and combine."""

import pytest
from django.contrib.auth.models import AnonymousUser

from accesscontrol import (
    ALWAYS,
    EVERYONE,
    NEVER,
    SIGNED_IN,
    ConfigurationError,
    Rule,
    access,
    grant,
    granted,
    may,
    where,
)
from tests.app.models import Doc, Project, Tag
from tests.engine.support import sized
from tests.factories import TagFactory, UserFactory
from tests.support import allowed


@sized
class TestRules:
    def test_star_replaces_the_default(self, w, policy):
        policy(Doc, rules={"*": ALWAYS, "delete": NEVER})
        grant(w.alice, "delete", on=Doc)
        assert len(allowed(w.alice, "publish", Doc)) == 3
        assert allowed(w.alice, "delete", Doc) == allowed(AnonymousUser(), "publish", Doc) == set()

    def test_may_reads_the_whole_decision_and_granted_only_the_grants(self, w, policy):
        policy(Project, rules={"view": granted() | where(name="project-B")}, require={"view": ~where(name="project-A")})
        policy(Doc, rules={"view": may("view", on="project"), "change": granted("view", on="project")})
        grant(w.alice, "view", on=w.pA)
        assert allowed(w.alice, "view", Doc) == {w.b1}
        assert allowed(w.alice, "change", Doc) == {w.a1, w.a2}

    def test_granted_can_cross_a_to_many_relation(self, w, policy):
        policy(Doc, rules={"view": granted(on="tags"), "change": ~may("view")})
        tag = TagFactory()
        w.a1.tags.add(tag, TagFactory())
        w.a2.tags.add(TagFactory())
        grant(w.alice, "view", on=tag)
        grant(w.bob, "view", on=Tag)
        assert allowed(w.alice, "view", Doc) == {w.a1}
        assert allowed(w.alice, "change", Doc) == {w.a2, w.b1}
        assert allowed(w.bob, "view", Doc) == {w.a1, w.a2}

    def test_list_is_view_narrowed_by_its_own_rule(self, w, policy):
        grant(w.alice, "view", on=[w.a1, w.a2])
        grant(w.alice, "list", on=[w.a2, w.b1])
        assert allowed(w.alice, "list", Doc) == {w.a1, w.a2}
        policy(Doc, rules={"list": granted()})
        assert allowed(w.alice, "list", Doc) == {w.a2}
        assert allowed(w.alice, "view", Doc) == {w.a1, w.a2}

    def test_public_reads_only_grants_to_everyone(self, shops, policy):
        w, product = shops, type(shops.advert)
        policy(product, public={"view": granted()})
        grant(EVERYONE, "view", on=w.advert)
        grant(w.alice, "view", on=w.south_product)
        grant(SIGNED_IN, "view", on=product)
        assert allowed(AnonymousUser(), "view", product) == allowed(AnonymousUser(), "list", product) == {w.advert}
        assert allowed(w.alice, "view", product) == {w.advert, w.north_product}

    def test_require_binds_grants_and_the_public_but_not_a_superuser(self, w, policy):
        policy(Doc, public={"view": ALWAYS}, require={"*": where(project=w.pA), "change": where(name="doc-a1")})
        grant(w.alice, "change", on=Doc)
        assert allowed(AnonymousUser(), "view", Doc) == allowed(w.bob, "list", Doc) == {w.a1, w.a2}
        assert allowed(w.alice, "change", Doc) == {w.a1}
        assert len(allowed(UserFactory(is_superuser=True), "change", Doc)) == 3


def test_a_row_of_the_wrong_model_in_a_rule_is_an_error(w, policy):
    policy(Doc, rules={"view": where(name=w.A)})
    with pytest.raises(ConfigurationError, match="Org"):
        access(w.alice).can("view", w.a1)


def test_a_rule_of_an_unknown_kind_is_an_error(w, policy):
    class Homemade(Rule):
        pass

    policy(Doc, rules={"view": Homemade()})
    with pytest.raises(ConfigurationError, match="not a rule"):
        access(w.alice).can("view", w.a1)

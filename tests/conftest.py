import gc
from types import ModuleType, SimpleNamespace

import pytest
from rest_framework.routers import DefaultRouter

from accesscontrol import Policy
from accesscontrol.policy import constraints, named_permissions
from accesscontrol.policy.registry import registry
from tests import factories
from tests.managed import billing, m  # noqa: F401 - fixtures
from tests.teams import t, team_policies  # noqa: F401 - fixtures

pytest.register_assert_rewrite("tests.support")

# These need the git history, other people's packages or settings of their own, so they run only when they are named.
collect_ignore = ["compatibility", "packages", "scenarios"]

# At the default threshold, a noticeable share of the run goes to collecting.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True)
def steady_holdings(settings):
    """A slow machine must not add a reload to a test that counts queries."""
    settings.ACCESSCONTROL = {"HOLDINGS_MAX_AGE": 600}


@pytest.fixture
def configure(settings):
    """configure(INLINE_LIMIT=0) changes keys of ACCESSCONTROL for one test."""

    def change(**values):
        settings.ACCESSCONTROL = settings.ACCESSCONTROL | values

    return change


@pytest.fixture
def policy():
    """policy(Doc, rules=...) changes attributes of a model's policy, or gives it one, for one test."""
    before = {}

    def change(model, **attributes):
        before.setdefault(model, registry.declared(model))
        registry.put(model, type("Changed", (registry.declared(model) or Policy,), attributes))

    yield change
    for model, declared in before.items():
        registry.put(model, declared)


@pytest.fixture
def w(db):
    """Two organisations: pA holds a1 and a2, pB holds b1. Nobody has any access yet."""
    w = SimpleNamespace(**{name: factories.UserFactory(username=name) for name in ("alice", "bob", "carol")})
    w.A, w.B = factories.OrgFactory(name="org-A"), factories.OrgFactory(name="org-B")
    w.pA = factories.ProjectFactory(name="project-A", org=w.A)
    w.pB = factories.ProjectFactory(name="project-B", org=w.B)
    for name, project in [("a1", w.pA), ("a2", w.pA), ("b1", w.pB)]:
        setattr(w, name, factories.DocFactory(name=f"doc-{name}", project=project, secret=f"secret-{name}"))
    return w


@pytest.fixture
def shops(w):
    """Two realms with a shop and a product each, and an advert that is public. Alice is a member of the north."""
    for slug in ("north", "south"):
        realm = factories.RealmFactory(slug=slug, name=f"realm-{slug}")
        shop = factories.ShopFactory(name=f"shop-{slug}", realm=realm)
        setattr(w, slug, realm)
        setattr(w, f"{slug}_shop", shop)
        setattr(w, f"{slug}_product", factories.ProductFactory(name=f"product-{slug}", shop=shop))
    w.advert = factories.ProductFactory(name="advert", shop=w.south_shop, published=True)
    w.north.members.add(w.alice)
    return w


@pytest.fixture
def serve(settings):
    """serve(docs=DocViewSet) routes viewsets, and any further URL patterns, for one test."""

    def route(*patterns, **viewsets):
        router = DefaultRouter()
        for prefix, viewset in viewsets.items():
            router.register(
                prefix,
                viewset,
                basename=viewset.queryset.model._meta.model_name if viewset.queryset is not None else prefix,
            )
        urls = ModuleType("urls")
        urls.urlpatterns = [*patterns, *router.urls]
        settings.ROOT_URLCONF = urls

    return route


@pytest.fixture
def declarations():
    """Constraints, named permissions, views and menu items that a test declares end with it."""
    tables = [constraints.constraints, named_permissions.labels, named_permissions.views, named_permissions.menus]
    before = [table.copy() for table in tables]
    yield
    for table, content in zip(tables, before, strict=True):
        table.clear()
        table.extend(content) if isinstance(table, list) else table.update(content)


@pytest.fixture(autouse=True)
def no_required_roles(monkeypatch):
    """The roles that one test's decorators name must not tighten the cap in another."""
    monkeypatch.setattr(registry, "required_roles", set())

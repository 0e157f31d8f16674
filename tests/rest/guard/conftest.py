import pytest

from accesscontrol import grant
from tests import factories
from tests.rest.support import viewset


@pytest.fixture
def tags(w):
    """a1 has five tags, of which alice sees the first two."""
    found = [factories.TagFactory(name=f"tag-{number}") for number in range(5)]
    w.a1.tags.set(found)
    grant(w.alice, "view", on=found[:2])
    return found


@pytest.fixture
def writable_docs(w, serve):
    """Alice can see pB, so that only the policy of documents stands in her way."""
    grant(w.alice, "view", on=w.pB)
    serve(docs=viewset())

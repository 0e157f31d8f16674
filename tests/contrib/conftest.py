"""The schema tests send requests with the client of the REST tests."""

from tests.rest.conftest import api  # noqa: F401

from tests.granting.conftest import hours  # noqa: F401

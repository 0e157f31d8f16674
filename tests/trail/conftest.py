from tests.granting.conftest import hours, root  # noqa: F401

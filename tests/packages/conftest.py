def pytest_ignore_collect(collection_path):
    """A folder with a `pytest.ini` is a project of its own, which needs a process of its own."""
    return (collection_path / "pytest.ini").exists() or None

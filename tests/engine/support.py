import pytest

sized = pytest.mark.usefixtures("either_size")

import pytest

from tests.rbridge.programs import require_r


@pytest.fixture(autouse=True, scope="session")
def _needs_r():
    require_r()

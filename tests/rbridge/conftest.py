import importlib.util
import os
import shutil

import pytest


@pytest.fixture(autouse=True, scope="session")
def _needs_r():
    if not (shutil.which("R") and importlib.util.find_spec("rpy2")):
        stop = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        stop("R or rpy2 is missing. Run scripts/ensure-r.sh, then pip install -e '.[r]'.")

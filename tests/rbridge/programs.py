"""Running R and Python as a user would, in processes of their own."""

import importlib.util
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.rbridge import example

R_EXAMPLE = Path(example.__file__).with_suffix(".R")


def require_r():
    if not (shutil.which("R") and importlib.util.find_spec("rpy2")):
        stop = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        stop("R or rpy2 is missing. Run scripts/ensure-r.sh, then pip install -e '.[r]'.")


def run(*command, cwd, **environment):
    inherited = {k: v for k, v in os.environ.items() if k not in ("RETICULATE_PYTHON", "PYTHONPATH")}
    # Byte-compiling is most of the time that an installation takes.
    environment = {"R_COMPILE_PKGS": 0} | environment
    settings = inherited | {name: str(value) for name, value in environment.items()}
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, env=settings)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_has_pythons_numbers(folder):
    """Those that an example wrote there."""
    expected = example.numbers(example.fit())
    np.testing.assert_allclose(np.loadtxt(folder / "numbers.txt"), expected, rtol=1e-10, atol=0)

"""Someone who has only R: from a clone to a fit, with one function to set up Python."""

import os
import shutil
import site
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from rbridge._library import r_command
from tests.rbridge.programs import run

ROOT = Path(__file__).parents[2]
FIT = """
fit <- qlpspline::qlpspline(demand ~ k * (top - demand), BOD, time = "Time")
stopifnot(fit$converged)
cat(reticulate::import("qlpspline")$`__file__`)
"""


def lend_dependencies(environment):
    """Spares their download. Their own .pth files, which lead to the checkout, are not read."""
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    packages.mkdir(parents=True, exist_ok=True)
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    return packages


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Holds a clone, and a library with the R package from it."""
    home = tmp_path_factory.mktemp("only_r")
    left_out = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "dist", "*venv*")
    clone = shutil.copytree(ROOT, home / "clone", ignore=left_out)
    (home / "library").mkdir()
    quickly = "--no-docs", "--no-byte-compile", "--no-test-load"
    run(r_command(), "CMD", "INSTALL", *quickly, "--library=../library", "rbridge/rpackage", cwd=clone)
    return home


def rscript(code, home, **environment):
    (home / "script.R").write_text(code)
    settings = {"R_LIBS": home / "library", "R_USER_DATA_DIR": home / "data", **environment}
    return run(r_command("Rscript"), "script.R", cwd=home, **settings)


def test_setup_python_serves_later_sessions_unless_they_choose_another(home):
    own = lend_dependencies(home / "data/R/qlpspline/python")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    assert rscript("qlpspline::setup_python()" + FIT, home, PATH=path).startswith(str(own))
    assert rscript(FIT, home).startswith(str(own))

    venv.create(home / "chosen", symlinks=True)
    chosen = lend_dependencies(home / "chosen")
    for package in ("qlpspline", "rbridge"):
        shutil.copytree(own / package, chosen / package)
    assert rscript("reticulate::use_virtualenv(file.path(getwd(), 'chosen'))" + FIT, home).startswith(
        str(chosen)
    )


def test_a_python_without_the_package_is_named_with_the_remedy(home):
    venv.create(home / "bare", symlinks=True)
    code = f"tryCatch({{{FIT}}}, error = function(problem) cat(conditionMessage(problem)))"
    said = rscript(code, home, RETICULATE_PYTHON=home / "bare/bin/python")
    assert str(home / "bare") in said and "setup_python()" in said

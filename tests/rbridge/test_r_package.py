"""The R package's own tests, under rpy2, under Rscript and in R CMD check."""

import os
import platform
import re
import subprocess
import sys

import qlpspline
import rbridge
from rbridge._library import SOURCE, r_command

TRANSPORT_TESTS = f"""
results <- as.data.frame(testthat::test_dir(
  r"({SOURCE / "tests" / "testthat"})", filter = "transport", package = "qlpspline",
  load_package = "installed", reporter = "summary"
))
stopifnot(!any(results$skipped))
"""


def run(*command, cwd, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "RETICULATE_PYTHON"}
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, env=inherited | environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_versions_agree():
    assert rbridge.run_r("format(packageVersion('qlpspline'))") == qlpspline.__version__


def test_transport_under_rpy2():
    assert rbridge.run_r(TRANSPORT_TESTS + "sum(results$passed)") > 30


def test_transport_under_rscript_after_install(tmp_path):
    run(sys.executable, "-m", "rbridge", "--install", "--library", "my library", cwd=tmp_path)
    (tmp_path / "script.R").write_text(TRANSPORT_TESTS + "cat(qlpspline:::py_call('platform.python_build'))")
    printed = run(r_command("Rscript"), "script.R", cwd=tmp_path, R_LIBS=str(tmp_path / "my library"))
    # The build tells this Python's libpython from the system's.
    assert printed.endswith(" ".join(platform.python_build()))


def test_r_cmd_check_is_clean(tmp_path):
    # With an empty repository, the check needs no network.
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    (tmp_path / "profile.R").write_text(f"options(repos = c(CRAN = '{tmp_path.as_uri()}'))\n")
    run(r_command(), "CMD", "build", str(SOURCE), cwd=tmp_path)
    archive = next(tmp_path.glob("*.tar.gz")).name
    settings = {"R_PROFILE_USER": str(tmp_path / "profile.R"), "RETICULATE_PYTHON": sys.executable}
    report = run(r_command(), "CMD", "check", "--no-manual", archive, cwd=tmp_path, **settings)
    assert "Status: OK" in report, report
    log = (tmp_path / "qlpspline.Rcheck" / "tests" / "testthat.Rout").read_text()
    assert re.search(r"FAIL 0 \| WARN 0 \| SKIP 0 ", log), log

"""The R package's own tests, under rpy2, under Rscript and in R CMD check."""

import platform
import re
import sys

import numpy as np
import pytest

import qlpspline
import rbridge
from rbridge._library import SOURCE, r_command
from tests.rbridge import example
from tests.rbridge.programs import R_EXAMPLE, assert_has_pythons_numbers, run

TRANSPORT_TESTS = f"""
results <- as.data.frame(testthat::test_dir(
  r"({SOURCE / "tests" / "testthat"})", filter = "transport", package = "qlpspline",
  load_package = "installed", reporter = "summary"
))
stopifnot(!any(results$skipped))
"""


def test_the_versions_agree():
    assert rbridge.run_r("format(packageVersion('qlpspline'))") == qlpspline.__version__


def test_transport_under_rpy2():
    assert rbridge.run_r(TRANSPORT_TESTS + "sum(results$passed)") > 30


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """After the one command that installs the package."""
    home = tmp_path_factory.mktemp("r")
    run(sys.executable, "-m", "rbridge", "--install", "--library", "my library", cwd=home)
    return home / "my library"


@pytest.fixture
def rscript(library):
    """Runs a script in an ordinary R."""
    return lambda script, cwd: run(r_command("Rscript"), script, cwd=cwd, R_LIBS=library)


def test_transport_under_rscript_after_install(rscript, tmp_path):
    (tmp_path / "script.R").write_text(TRANSPORT_TESTS + "cat(qlpspline:::py_call('platform.python_build'))")
    # The build tells this Python's libpython from the system's.
    assert rscript("script.R", tmp_path).endswith(" ".join(platform.python_build()))


def test_the_example_under_rscript_and_its_fit_in_another_r(rscript, tmp_path, monkeypatch):
    assert "Std. Error" in rscript(R_EXAMPLE, tmp_path)
    assert_has_pythons_numbers(tmp_path)
    monkeypatch.chdir(tmp_path)
    code = (
        "kept <- readRDS('fit.rds'); kept; pdf(NULL); plot(kept); dev.off(); predict(kept, c(1901.5, 1907))"
    )
    expected = example.fit().predict([1901.5, 1907]).reset_index()
    np.testing.assert_allclose(rbridge.run_r(code), expected, rtol=1e-10)


def test_the_bootstraps_workers_end_with_it(library, tmp_path):
    (tmp_path / "script.R").write_text("""
        fit <- qlpspline::qlpspline(x ~ -k * x, data.frame(time = 0:5, x = c(8, 4.1, 2, 0.9, 0.5, 0.3)))
        run <- qlpspline::bootstrap_fit(fit, 4, seed = 1, n_jobs = 2)
        stopifnot(all.equal(run, qlpspline::bootstrap_fit(fit, 4, seed = 1)))
        cat(length(reticulate::import("multiprocessing")$active_children()))
    """)
    # With the errors too, since joblib may complain there after R has gone.
    command = '"$0" script.R 2>&1'
    assert run("sh", "-c", command, r_command("Rscript"), cwd=tmp_path, R_LIBS=library) == "0"


def test_the_example_under_rpy2(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rbridge.run_r(R_EXAMPLE.read_text() + "graphics.off()")
    assert "Std. Error" in capsys.readouterr().out
    assert_has_pythons_numbers(tmp_path)
    assert (tmp_path / "Rplots.pdf").stat().st_size > 5000


def test_r_cmd_check_is_clean(tmp_path):
    # With an empty repository, the check needs no network.
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    (tmp_path / "profile.R").write_text(f"options(repos = c(CRAN = '{tmp_path.as_uri()}'))\n")
    run(r_command(), "CMD", "build", str(SOURCE), cwd=tmp_path)
    archive = next(tmp_path.glob("*.tar.gz")).name
    settings = {"R_PROFILE_USER": str(tmp_path / "profile.R"), "RETICULATE_PYTHON": sys.executable}
    report = run(
        r_command(), "CMD", "check", "--no-manual", archive, cwd=tmp_path, R_COMPILE_PKGS=1, **settings
    )
    assert "Status: OK" in report, report
    log = (tmp_path / "qlpspline.Rcheck" / "tests" / "testthat.Rout").read_text()
    assert re.search(r"FAIL 0 \| WARN 0 \| SKIP 0 ", log), log

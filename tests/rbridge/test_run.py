import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import rbridge
from rbridge import _releases


def python(*args, **environment):
    command = [sys.executable, *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_starting_r_leaves_the_library_path_of_later_processes_alone():
    code = "import os, rbridge; rbridge.run_r('x <- 1'); print(os.environ['LD_LIBRARY_PATH'])"
    assert python("-c", code, LD_LIBRARY_PATH="/nowhere").stdout == "/nowhere\n"


def test_prints_as_rscript_does(capsys):
    rbridge.run_r(
        """x <- 1:3; x; invisible(2); cat("β\\n"); message("note"); warning("careful")
        print.mine <- function(x, ...) cat("mine\\n"); structure(1, class = "mine")"""
    )
    assert capsys.readouterr() == ("[1] 1 2 3\nβ\nmine\n", "note\nWarning message:\ncareful\n")


def test_returns_the_last_value_where_it_is_plain():
    assert rbridge.run_r("y <- 0.1 + 0.2") == 0.1 + 0.2
    assert rbridge.run_r("list(y = y, n = c(a = 1L), s = NA)") == {"y": 0.1 + 0.2, "n": {"a": 1}, "s": None}
    np.testing.assert_array_equal(rbridge.run_r("matrix(1:4, 2)"), [[1, 3], [2, 4]])
    frame = rbridge.run_r("library(qlpspline); head(lynx_hare, 1)")
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"year": [1900], "hare": [30.0], "lynx": [4.0]}))
    assert rbridge.run_r("lm(hare ~ year, lynx_hare)") is None
    assert rbridge.run_r("") is None


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("stop('broken')", "^broken$"),
        ("log('a')", 'In log\\("a"\\) : non-numeric'),
        ("1 +* 2", "unexpected"),
        ("quit(status = 3)", "status 3"),
        ("f <- function() f(); f()", "infinite recursion|stack"),
    ],
)
def test_an_error_raises_and_leaves_r_usable(code, message):
    with pytest.raises(rbridge.RError, match=message):
        rbridge.run_r(code)
    assert rbridge.run_r("tryCatch(stop('x'), error = function(e) 1)") == 1


def test_other_threads_may_call_r():
    assert rbridge.run_r("0") == 0
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(rbridge.run_r, ["sum(1:3)", "sum(1:4)"])) == [6, 10]


def test_a_script_gets_its_arguments_and_sets_the_exit_code(tmp_path):
    script = tmp_path / "a script.R"
    script.write_text(
        "library(qlpspline); cat(commandArgs(TRUE), interactive(), nrow(lynx_hare)); q(status=3)"
    )
    done = python("-m", "rbridge", script, "a b", "--install")
    assert (done.returncode, done.stdout, done.stderr) == (3, "a b --install FALSE 21", "")
    script.write_text("cat('before'); stop('broken'); cat('after')")
    done = python("-m", "rbridge", script)
    assert (done.returncode, done.stdout, done.stderr) == (1, "before", "Error: broken\n")


def test_missing_r_or_rpy2_is_explained(tmp_path):
    code = "import sys; sys.modules['rpy2'] = None; import qlpspline, rbridge; rbridge.run_r('1')"
    assert _releases.remedy(_releases.r_version()) in python("-c", code).stderr.splitlines()[-1]
    assert "R was not found" in python("-c", code, PATH=str(tmp_path), R_HOME="").stderr.splitlines()[-1]

"""The examples of the R pages run, in order, without a warning."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rbridge

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S))


@pytest.mark.filterwarnings("error::qlpspline.QLPSplineWarning")
@pytest.mark.parametrize("page", ["r.md", "profiling.md"])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rbridge.run_r(blocks(page, "r") + "graphics.off()")
    printed = capsys.readouterr()
    assert "Std. Error" in printed.out and "Warning" not in printed.err
    exec(blocks(page, "python"), {})
    plt.close("all")
    assert "beta" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["../README.md", "tutorial.md"])
def test_a_newcomers_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rbridge.run_r(blocks(page, "r") + "graphics.off()")
    printed = capsys.readouterr()
    assert "Std. Error" in printed.out and "Warning" not in printed.err


def test_the_advice_for_collocinfers_users_gives_its_estimates():
    example = blocks("r.md", "r").partition("\nfn <- ")[2]
    gap = rbridge.run_r(f"library(qlpspline)\nfn <- {example}\nmax(abs(coef(relaxed) - coef(profiled)))")
    assert gap < 0.01


def test_every_export_is_documented():
    exports = rbridge.run_r("getNamespaceExports('qlpspline')") + rbridge.__all__
    text = (DOCS / "r.md").read_text() + (DOCS / "profiling.md").read_text()
    assert [name for name in exports if not re.search(rf"`(rbridge\.)?{name}\b", text)] == []

"""What the summary shows, and that names stay text in every format."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

import qlpspline as qp
from tests.results.linear import NAMES, ODE, data, fit_grouped, fits, grouped


def rows(table):
    return {row[0]: row[1:] for row in table.data}


def test_the_numbers_are_those_of_ols():
    results, ols = fits()
    summary = results.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    overview, params, states = map(rows, summary.tables)
    assert params[""] == ["coef", "std err", "t", "P>|t|", "[0.05", "0.95]"]
    for name in NAMES:
        expected = [ols.params[name], ols.bse[name], ols.tvalues[name], ols.pvalues[name]]
        expected += list(ols.conf_int(0.1).loc[name])
        np.testing.assert_allclose(np.array(params[name], float), expected, rtol=5e-3, atol=5e-4)
    assert (states["x"][0], states["v"][0], states["v"][3]) == ("yes", "no", "")
    expected = [ols.params["x"], ols.bse["x"], np.sqrt(ols.scale)]
    np.testing.assert_allclose(np.array(states["x"][1:], float), expected, rtol=5e-3)
    assert overview["Method:"] == ["auto", "No. Observations:", "29"]
    assert overview["Covariance Type:"] == ["hessian", "BIC:", f"{ols.bic:.2f}"]
    assert overview["Converged:"][0].startswith("yes")
    assert max(map(len, str(summary).splitlines())) == 78
    assert str(summary).isascii() and "Notes" not in str(summary)


def test_what_was_given_and_what_was_left_out():
    model = qp.QLPSpline(
        ODE,
        data().assign(remark="none"),
        initial={"x": 5, "v": "2*u"},
        fixed={"c": 0.7},
        noise=0.2,
        conditions=[qp.Condition("v", 2.0, -0.2, deriv=1, weight=10)],
    )
    results = model.fit()
    overview, params, states = map(rows, results.summary().tables)
    assert overview["Fixed:"][0] == "c = 0.7"
    assert overview["Unused columns:"][0] == "remark"
    assert overview["Conditions:"][0] == "v'(2) = -0.2 (weight 10)"
    assert list(params) == ["", "k.on", "lambda", "u"] and params[""][2] == "z"
    assert states["x"][1:4] == ["5.000", "known", "0.2 (known)"]
    assert float(states["v"][2]) == pytest.approx(2 * results.bse["u"], rel=5e-3)


def test_indirect_columns_get_a_table():
    frame = data().rename(columns={"x": "signal"})
    results = qp.QLPSpline(ODE, frame, observe={"signal": "2*x"}, transform={"signal": "sqrt"}).fit()
    states, columns = map(rows, results.summary().tables[2:])
    assert (states["x"][0], states["v"][0]) == ("indirectly", "no")
    assert columns["signal"][:3] == ["2*x", "sqrt", "29"]
    assert float(columns["signal"][3]) == pytest.approx(results.sigma["signal"], rel=1e-3)


def test_tiny_and_huge_estimates_keep_their_digits():
    results = qp.QLPSpline(qp.ODE({"x": "v", "v": "1e10*a + 1e-10*b*t + c*t^2"}), data()).fit()
    params = rows(results.summary().tables[1])
    np.testing.assert_allclose([float(params[name][0]) for name in "abc"], results.params, rtol=5e-4)
    assert max(map(len, str(results.summary()).splitlines())) == 78


def test_warnings_are_numbered_notes():
    with pytest.warns(qp.QLPSplineWarning) as caught:
        results = qp.QLPSpline(qp.ODE({"x": "a*b*x*(1 - x/K)"}), data()).fit(maxiter=1)
    text = " ".join(str(results.summary()).split())
    assert "Converged: NO" in text
    for number, warning in enumerate(caught, 1):
        assert f"[{number}] {warning.message}" in text
    assert rows(results.summary().tables[1])["a"][1:] == ["inf", "", "", "-inf", "inf"]


def test_a_model_without_parameters():
    results = qp.QLPSpline(ODE, data(), fixed={"k.on": 1, "lambda": -2, "c": 0.7}).fit()
    assert [table.data[0][1] for table in results.summary().tables] == ["auto", "observed"]


def test_few_groups_are_listed_and_many_are_summarised():
    frame, ols = grouped(["a", "b"])
    params, initial = map(rows, fit_grouped(frame).summary().tables[1:3])
    assert list(params) == ["", "k[a]", "k[b]", "b"]
    np.testing.assert_allclose(np.array(initial["x[b]"], float), [ols.params[4], ols.bse[4]], rtol=5e-3)
    frame, ols = grouped(range(100))
    summary = fit_grouped(frame).summary()
    expected = [*np.quantile(ols.params[:100], [0, 0.5, 1]), np.median(ols.bse[:100])]
    np.testing.assert_allclose(np.array(rows(summary.tables[2])["k"], float), expected, rtol=5e-3)
    assert len(str(summary).splitlines()) < 30


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)


STATE, PARAM, COLUMN = '=1+1, "x" <b>', r"[a_1] & 5% \bad{#}$^~β", "<i>@note\nmore"


@pytest.fixture(scope="module")
def odd_summary():
    ode = qp.ODE.from_function(lambda t, x, p: [p[0] + p[1]], states=[STATE], params=[PARAM, "<u>"])
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable"):
        return qp.QLPSpline(ode, data().rename(columns={"x": STATE}).assign(**{COLUMN: 1})).fit().summary()


def test_names_stay_text_in_html(odd_summary):
    page = Page(odd_summary._repr_html_())
    assert page.tags == {"table", "caption", "tr", "th", "td", "p", "br"}
    assert {STATE, PARAM, "<u>", "<i>@note more"} <= set(page.texts)
    assert any(text.startswith(f"[1] Not identifiable: {PARAM}, <u>.") for text in page.texts)
    assert "b" not in Page(odd_summary.tables[2]._repr_html_()).tags


def test_names_stay_text_in_latex(odd_summary):
    latex = odd_summary.as_latex()
    escaped = (
        r"{[}a\_1{]} \& 5\% \textbackslash{}bad\{\#\}\$\textasciicircum{}\textasciitilde{}\ensuremath{\beta}"
    )
    assert latex.count(escaped) == 2
    assert not re.search(r"(?<!\\)[%#_^~<>]|\\bad", latex)
    tables = re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", latex, re.DOTALL)
    assert len(tables) == 3
    for sides, body in tables:
        lines = [line for line in body.splitlines() if line.endswith(r"\\") and "multicolumn" not in line]
        assert {line.count(" & ") + 1 for line in lines} == {len(sides)}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_the_latex_compiles(odd_summary, tmp_path):
    frame, _ = grouped(["µg/L ≥ 5 °C", "Ødegård", "試料", "x₂ − 1"])
    body = odd_summary.as_latex() + fit_grouped(frame).summary().as_latex()
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + body + r"\end{document}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "page.tex"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert ended.returncode == 0, ended.stdout[-2000:]


def test_a_notebook_shows_results_and_equations_as_tables():
    results = fits()[0]
    assert results._repr_html_() == results.summary().as_html()
    assert "-k*x*(t<2)" in Page(qp.ODE({"x": "-k*x*(t<2)"})._repr_html_()).texts


def test_names_stay_text_in_csv(odd_summary):
    read = {row[0]: row[1:] for row in csv.reader(io.StringIO(odd_summary.as_csv())) if row}
    assert len(read["'" + STATE]) == 4 and read[PARAM][-2:] == ["-inf", "inf"]
    assert read["Unused columns:"][0] == "<i>@note more"
    assert any(PARAM in first and not rest for first, rest in read.items())


@pytest.mark.parametrize("alpha", [0, 95, float("nan")])
def test_alpha_is_checked(alpha):
    with pytest.raises(qp.InputError, match="alpha"):
        fits()[0].summary(alpha)

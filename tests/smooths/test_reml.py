"""The smoothness, the band and the degrees of freedom, against mgcv and against dense linear algebra."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.interpolate import BSpline

import qlpspline as qp
from tests.rbridge.programs import require_r, run

TIMES = np.linspace(0, 10, 80)
MGCV = """
data <- read.csv("data.csv")
knots <- list(time = 10 / 17 * (-3:20))
fit <- mgcv::gam(y ~ s(time, bs = "ps", k = 20), {family}, data, method = "REML", knots = knots)
write.csv(data.frame(predict(fit, se.fit = TRUE), edf = sum(fit$edf), scale = fit$sig2), stdout())
"""


def measured_directly(data, smooth, **options):
    ode = qp.ODE({"x": "0"})
    return qp.QLPSpline(
        ode, data, initial={"x": 1}, observe={"y": "x*f"}, inputs={"f": smooth}, **options
    ).fit(n_starts=1)


@pytest.mark.parametrize(
    ("family", "options"),
    [("gaussian", {}), ("gaussian", {"noise": {"y": "s"}}), ("poisson", {"family": "poisson"})],
    ids=["normal", "normal with a named σ", "poisson"],
)
def test_a_function_that_is_measured_directly_is_mgcvs(family, options, tmp_path):
    require_r()
    rng, curve, is_count = np.random.default_rng(0), 2 + np.sin(TIMES), family == "poisson"
    data = pd.DataFrame(
        {"time": TIMES, "y": rng.poisson(np.exp(curve)) if is_count else rng.normal(curve, 0.3)}
    )
    data.to_csv(tmp_path / "data.csv")
    theirs = pd.read_csv(io.StringIO(run("Rscript", "-e", MGCV.format(family=family), cwd=tmp_path)))
    results = measured_directly(data, qp.Smooth(positive=is_count, size=20), **options)
    ours = results.smooth("f", TIMES)
    spline, error = (
        (np.log(ours["estimate"]), ours["se"] / ours["estimate"])
        if is_count
        else (ours["estimate"], ours["se"])
    )
    assert results.converged
    assert (np.abs(spline.to_numpy() - theirs["fit"]) < 0.03 * theirs["se.fit"]).all()
    np.testing.assert_allclose(error, theirs["se.fit"], rtol=0.01)
    assert results.smooths.loc["f", "edf"] == pytest.approx(theirs["edf"][0], abs=0.1)
    if not is_count:
        assert results.sigma["y"] ** 2 == pytest.approx(theirs["scale"][0], rel=0.01)
    if "noise" in options:
        # A variance on that many degrees of freedom has this error.
        assert results.bse["s"] == pytest.approx(
            results.params["s"] / (2 * results.df_resid) ** 0.5, rel=0.02
        )


def test_an_input_rate_and_its_forecast_are_those_of_the_linear_model():
    """x′ = u − x/2 is linear in the B-splines' coefficients, which here reach into the forecast."""
    knots, fine = 10 / 17 * np.arange(-3, 27), np.linspace(0, 13, 26_001)
    splines = BSpline.design_matrix(fine, knots, 3).toarray()
    grown = splines * np.exp(fine / 2)[:, None]
    responses = (np.cumsum(grown, 0) - (grown + grown[0]) / 2) * fine[1] * np.exp(-fine / 2)[:, None]

    def design(times, columns=responses):
        return np.column_stack([np.interp(times, fine, each) for each in columns.T])

    rows, bends = design(TIMES), np.diff(np.eye(26), 2, axis=0)
    y = np.random.default_rng(1).normal(rows @ (1 + np.sin(np.arange(26) / 3)), 0.1)

    def solved(log_ratio):
        matrix = rows.T @ rows + np.exp(log_ratio) * bends.T @ bends
        coefs = np.linalg.solve(matrix, rows.T @ y)
        variance = (y @ y - y @ rows @ coefs) / (len(y) - 2)
        value = (len(y) - 2) * np.log(variance) + np.linalg.slogdet(matrix)[1] - 24 * log_ratio
        return (
            value,
            coefs,
            variance * np.linalg.inv(matrix),
            np.trace(np.linalg.solve(matrix, rows.T @ rows)),
        )

    _, coefs, covariance, edf = solved(optimize.minimize_scalar(lambda at: solved(at)[0], bounds=(-8, 8)).x)
    ode, inputs = qp.ODE({"x": "u - x/2"}, inputs=["u"]), {"u": qp.Smooth(size=20)}
    results = qp.QLPSpline(ode, {"time": TIMES, "x": y}, initial={"x": 0}, inputs=inputs).fit()
    at = np.array([1.0, 5.0, 10.0, 11.0, 13.0])
    bands, band = results.get_forecast(at), results.smooth("u", at)
    for slopes, mean, error in (
        (design(at), bands.predicted_mean["x"], bands.se_mean["x"]),
        (design(at, splines), band["estimate"], band["se"]),
    ):
        expected = np.sqrt((slopes @ covariance * slopes).sum(1))
        assert (np.abs(mean - slopes @ coefs) < 0.03 * expected).all()
        np.testing.assert_allclose(error, expected, rtol=0.02)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * edf, abs=0.1)
    assert results.df_resid == pytest.approx(len(y) - edf, abs=0.05)


def test_a_straight_line_converges_as_one():
    y = np.random.default_rng(3).normal(1 + 0.3 * TIMES, 0.2)
    results, line = measured_directly({"time": TIMES, "y": y}, qp.Smooth()), stats.linregress(TIMES, y)
    assert results.converged and results.smooths.loc["f", "edf"] == pytest.approx(2, abs=0.01)
    first = results.smooth("f", [0]).iloc[0]
    assert tuple(first[["estimate", "se"]]) == pytest.approx(
        (line.intercept, line.intercept_stderr), rel=2e-3
    )


@pytest.mark.filterwarnings("ignore:The curves miss")
def test_the_p_values_of_a_constant_are_uniform():
    rng = np.random.default_rng(0)
    sets = ({"time": TIMES[::2], "y": rng.normal(2, 0.3, 40)} for _ in range(50))
    pvalues = [measured_directly(data, qp.Smooth()).smooths.loc["f", "pvalue"] for data in sets]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.02


def test_the_basis_grows_unless_its_size_is_given():
    times = np.linspace(0, 10, 200)
    truth = np.sin(times) + np.exp(-(((times - 4) / 0.3) ** 2))
    data = {"time": times, "y": np.random.default_rng(0).normal(truth, 0.03)}
    band = measured_directly(data, qp.Smooth()).smooth("f", times)
    assert np.mean((band["lower"] < truth) & (truth < band["upper"])) > 0.9
    with pytest.warns(qp.QLPSplineWarning, match="spends nearly all of its 12 B-splines"):
        measured_directly(data, qp.Smooth(size=12))

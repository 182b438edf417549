import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import qlpspline as qp


@pytest.fixture
def study():
    """Defined in here, so that workers are sent the function and need not import this file."""

    def study(rng):
        draw = rng.random()
        if draw < 0.2:
            raise ValueError("too small")
        if draw > 0.8:
            warnings.warn("still moving", qp.ConvergenceWarning, stacklevel=1)
        return {"draw": draw, "threads": max(pool["num_threads"] for pool in threadpool_info())}

    return study


def check(study, **options):
    draws = np.array([np.random.default_rng(seed).random() for seed in np.random.SeedSequence(7).spawn(30)])
    failed = (draws < 0.2) | (draws > 0.8)
    with pytest.warns(qp.QLPSplineWarning, match=f"{failed.sum()} of 30 replications failed"):
        run = qp.replicate(study, 30, seed=7, progress=False, **options)
    np.testing.assert_array_equal(run.table["draw"], np.where(failed, np.nan, draws))
    assert run.failures.to_dict() == {
        k: "ValueError: too small" if draws[k] < 0.2 else "still moving" for k in np.flatnonzero(failed)
    }
    assert run.table["threads"].max() == 1


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_seeds_and_failures_do_not_depend_on_the_workers(study, n_jobs):
    check(study, n_jobs=n_jobs)


def test_on_a_local_dask_cluster(study):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            check(study)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0


def test_other_warnings_are_gathered_into_one():
    def noisy(rng):
        warnings.warn("on a bound", qp.QLPSplineWarning, stacklevel=1)
        return pd.Series({"a": 1.0})

    with pytest.warns(qp.QLPSplineWarning, match=r"5 of 5 replications warned: \[5×\] on a bound") as caught:
        run = qp.replicate(noisy, 5)
    assert len(caught) == 1
    assert run.table["a"].tolist() == [1.0] * 5


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"function": 3}, qp.InputTypeError, "function is a int"),
        ({"function": lambda rng: None}, qp.InputTypeError, "returned a NoneType"),
        ({"n": 0}, qp.InputError, "n is 0"),
        ({"n_jobs": 0}, qp.InputError, "n_jobs is 0"),
        ({"seed": -1}, qp.InputError, "seed is -1"),
        ({"seed": "a"}, qp.InputTypeError, "seed is 'a'"),
    ],
)
def test_bad_arguments_are_named(given, error, message):
    with pytest.raises(error, match=message):
        qp.replicate(**{"function": lambda rng: 1.0, "n": 2} | given)

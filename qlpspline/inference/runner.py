"""Seeded replications of a simulation, on joblib."""

import numbers
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import qlpspline._arguments as arguments
from qlpspline._errors import ConvergenceWarning, InputTypeError, QLPSplineWarning

_BATCHES = 100
_MOST_WARNINGS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Replications:
    """`table` has a row per replication, all NaN where it failed; `failures` has the reason for each such."""

    table: pd.DataFrame
    failures: pd.Series

    def __repr__(self) -> str:
        return f"<Replications: {len(self.table)}, of which {len(self.failures)} failed>"


class _Outcome(NamedTuple):
    row: dict[Any, Any]
    failure: str
    warned: frozenset[str]


def replicate(
    function: Callable[[np.random.Generator], Any],
    n: int,
    *,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Replications:
    """Call `function(rng)` `n` times, each with a random generator of its own.

    A call fails if it raises an exception or a `ConvergenceWarning`. Failures are counted and warned of.

    Parameters
    ----------
    function : function
        Takes a NumPy `Generator`, and returns a number, or a sequence, mapping or Series of them.
    n : int
        The number of calls.
    seed : int or Generator, optional
        The same seed gives the same result with any number of workers.
    n_jobs : int, optional
        The number of processes, or -1 for one per core. By default that of the enclosing
        `joblib.parallel_config`, which can also name a Dask cluster, and otherwise 1.
    progress : bool
        Whether to show a progress bar once the run has taken a second.

    Returns
    -------
    Replications
        It has `table`, a DataFrame with a row per call, and `failures`, a Series of reasons.
    """
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if not callable(function):
        raise InputTypeError(
            f"function is a {type(function).__name__}. Give a function of one random generator."
        )
    n = arguments.count(n, "n", 1)
    n_jobs = arguments.n_jobs(n_jobs)
    seeds, size = read_seed(seed).spawn(n), -(-n // _BATCHES)
    tasks = (delayed(_run_batch)(function, seeds[first : first + size]) for first in range(0, n, size))
    outcomes: list[_Outcome] = []
    with tqdm(total=n, disable=not progress, delay=1.0, leave=False) as bar:
        for batch in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            outcomes += batch
            bar.update(len(batch))
    return _collect(outcomes)


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None) -> list[Any]:
    """The function of each item, in as many processes as `replicate` would take."""
    from joblib import Parallel, delayed

    return list(Parallel(n_jobs=n_jobs if len(items) > 1 else 1)(map(delayed(function), items)))


def read_seed(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    if seed is None or (isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and int(seed) >= 0):
        return np.random.SeedSequence(None if seed is None else int(seed))
    return np.random.SeedSequence(arguments.count(seed, "seed"))


def _collect(outcomes: list[_Outcome]) -> Replications:
    n = len(outcomes)
    index = pd.RangeIndex(n, name="replication")
    reasons = pd.Series([outcome.failure for outcome in outcomes], index, name="reason")
    failures = reasons[reasons != ""]
    if len(failures):
        message = f"{len(failures)} of {n} replications failed, and their rows are NaN."
        warnings.warn(f"{message} The first: {failures.iloc[0]}", QLPSplineWarning, stacklevel=3)
    counts = Counter(text for outcome in outcomes for text in sorted(outcome.warned))
    if counts:
        warned = sum(bool(outcome.warned) for outcome in outcomes)
        listed = " ".join(f"[{count}×] {text}" for text, count in counts.most_common(_MOST_WARNINGS))
        warnings.warn(f"{warned} of {n} replications warned: {listed}", QLPSplineWarning, stacklevel=3)
    return Replications(pd.DataFrame([outcome.row for outcome in outcomes], index), failures)


def _as_row(value: Any) -> dict[Any, Any]:
    if arguments.is_labelled(value):
        return dict(value.items())
    if isinstance(value, list | tuple) or np.ndim(value) == 1:
        return dict(enumerate(value))
    if isinstance(value, numbers.Number | np.bool_):
        return {"value": value}
    raise InputTypeError(
        f"function returned a {type(value).__name__}. Return a number, or a sequence, mapping or Series of "
        "them, such as results.params."
    )


class Workspace:
    """One BLAS thread, and each thread's warnings kept apart.

    Both settings belong to the whole process, which a Dask worker's threads share: so the first thread to
    come makes them, and the last to leave undoes them.
    """

    lock, local, stack, users = threading.Lock(), threading.local(), ExitStack(), 0

    @classmethod
    @contextmanager
    def entered(cls) -> Iterator[list[Any]]:
        from threadpoolctl import threadpool_limits

        with cls.lock:
            if not cls.users:
                cls.stack.enter_context(threadpool_limits(1))
                cls.stack.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", QLPSplineWarning)
                show = warnings.showwarning

                def keep(message: Any, *where: Any, **more: Any) -> None:
                    if (caught := getattr(cls.local, "caught", None)) is None:
                        show(message, *where, **more)
                    else:
                        caught.append(message)

                warnings.showwarning = keep
            cls.users += 1
        outer, cls.local.caught = getattr(cls.local, "caught", None), []
        try:
            yield cls.local.caught
        finally:
            cls.local.caught = outer
            with cls.lock:
                cls.users -= 1
                if not cls.users:
                    cls.stack.close()


def _run_batch(function: Callable[[Any], Any], seeds: list[np.random.SeedSequence]) -> list[_Outcome]:
    outcomes = []
    with Workspace.entered() as caught:
        for seed in seeds:
            caught.clear()
            try:
                value = function(np.random.default_rng(seed))
                failure = next((str(one) for one in caught if isinstance(one, ConvergenceWarning)), "")
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
            others = frozenset(str(one) for one in caught if not isinstance(one, ConvergenceWarning))
            outcomes.append(_Outcome({} if failure else _as_row(value), failure, others))
    return outcomes

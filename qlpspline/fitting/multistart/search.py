"""The least-squares fit of the ODE's solution: the best of as many starts as the problem calls for.

Starts are followed in rounds of 1, 1, 2, 4, 8, ... Those of one round know only what earlier rounds found,
and are counted in the order of their numbers, so the answer is the same however many processes share them.

Each path has an allowance of work, lest one that crawls along a valley use up the search. If such a path is
ahead of all others in the end, it is followed again without one. The allowance grows with the problem, but
once a good fit is in hand, a large problem is searched no longer than a small one.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import require_room, step_work
from qlpspline.core.collocation.mesh import first_basis
from qlpspline.core.collocation.noise import POOR, unexplained
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.initialise.starts import Start, Starts
from qlpspline.fitting.objectives.imposed import Goal, Path, follow
from qlpspline.fitting.optimise.solutions import TOL
from qlpspline.fitting.options import Options
from qlpspline.fitting.result import Estimate, FitError
from qlpspline.fitting.trace import Observer, Record, Trace

from .progress import Progress
from .ranking import Ranking
from .stopping import MOST_STARTS, is_enough
from .walk import walked

DEGREE = 5
"""Collocation of order 9 at the knots: a few intervals to a cycle give four digits."""
MOST_ITERATIONS = 300
"""From one start. Published models of twenty parameters take up to two thirds of this."""
_LEAST_ALLOWANCE, _STEPS_ALLOWED = 2.0, 150
"""The work of one path: two seconds, or this many steps on the first knots. The first has twice that."""
_FOR_GIVEN_KNOTS = 0.01
"""The user's knots are judged against the search's solution, which must then have two more digits."""
_PATIENCE, _LEAST_PATIENCE = 8.0, 0.25
"""With a good fit in hand, a path may take this many times the work of that fit's own, or this much."""
_PATHS_ALLOWED, _BLIND_PATHS_ALLOWED = 6, 14
"""The work of a whole search, in allowances; and where the user gave no start."""


@dataclass(frozen=True)
class _Task:
    """All that another process needs to follow a start."""

    starts: Starts
    start: Start
    basis: Basis
    maxiter: int
    goal: Goal
    allowance: float

    def run(self, observer: Observer | None) -> Path:
        with np.errstate(all="ignore"):
            trace = Trace(self.maxiter, observer, self.allowance)
            return follow(self.starts, self.start, self.basis, trace, self.goal)

    def run_elsewhere(self, observed: bool) -> tuple[Path, list[tuple[Basis, Array, Record]]]:
        """With its iterations, for an observer that has stayed behind."""
        seen: list[tuple[Basis, Array, Record]] = []
        return self.run((lambda *iteration: seen.append(iteration)) if observed else None), seen


def search(starts: Starts, options: Options) -> Estimate:
    problem, wanted = starts.problem, options.n_starts
    basis = first_basis(problem, starts.variogram.rate, DEGREE if options.basis else options.degree or DEGREE)
    require_room(problem, basis)
    allowance = np.inf if wanted == 1 else max(_LEAST_ALLOWANCE, _STEPS_ALLOWED * step_work(problem, basis))
    n_allowed = _PATHS_ALLOWED if starts.is_given else _BLIND_PATHS_ALLOWED
    budget, least_budget = n_allowed * allowance, n_allowed * _LEAST_ALLOWANCE
    maxiter, tol = options.maxiter or MOST_ITERATIONS, options.tol or TOL
    strictness = 1.0 if options.basis is None else _FOR_GIVEN_KNOTS
    ranking, tasks = Ranking(starts), []

    def task(number: int, best: Path | None, spent: float) -> _Task:
        start, rival = starts.draw(number, best.estimate if best else None), best.value if best else np.inf
        own = allowance if number else 2 * allowance
        if best and _is_good(best):
            patience = min(
                _PATIENCE * best.work, np.inf if wanted else max(least_budget - spent, _LEAST_ALLOWANCE)
            )
            own = min(own, max(patience, _LEAST_PATIENCE))
        tasks.append(_Task(starts, start, basis, maxiter, Goal(tol, strictness, rival), own))
        return tasks[-1]

    def paths(progress: Progress) -> Iterator[Path]:
        for numbers in _rounds(
            wanted or max(MOST_STARTS, starts.n_systematic if starts.estimated_times else 0)
        ):
            best, spent = ranking.best, ranking.work
            yield from _run(
                (task(number, best, spent) for number in numbers), len(numbers), options, progress
            )

    with Progress(wanted, options.observer) as progress:
        for path in paths(progress):
            ranking.paths.append(path)
            progress.advance()
            if wanted is None and is_enough(starts, ranking):
                break
            # Another start would take at least as long as the best one did.
            best = ranking.best
            if wanted is None and ranking.work > (
                least_budget - best.work if best and _is_good(best) else budget
            ):
                ranking.is_cut_short = True
                break
        if ranking.paths[leader := ranking.leader].interrupted:
            ranking.paths[leader] = replace(tasks[leader], allowance=np.inf).run(progress.observe)
        if starts.estimated_times and not (
            ranking.is_cut_short and ranking.paths[leader].work > _LEAST_ALLOWANCE
        ):

            def onward(start: Start, best: Path) -> Path:
                goal = Goal(tol, strictness, best.value)
                return _Task(starts, start, basis, maxiter, goal, allowance).run(progress.observe)

            leader = ranking.leader
            ranking.paths[leader] = walked(starts, ranking.paths[leader], ranking.paths, onward)
    if (estimate := ranking.result()) is None:
        raise FitError
    return estimate


def _is_good(best: Path) -> bool:
    return best.estimate is not None and unexplained(best.estimate.step) < POOR


def _rounds(total: int) -> Iterator[range]:
    for power in count():
        first = 2**power // 2
        if first >= total:
            return
        yield range(first, min(2**power, total))


def _run(tasks: Iterator[_Task], size: int, options: Options, progress: Progress) -> Iterator[Path]:
    """In one process, a path is followed only once it is asked for."""
    # Whoever has not imported joblib has not configured it either.
    if size > 1 and (options.n_jobs is not None or "joblib" in sys.modules):
        from joblib import Parallel, delayed, effective_n_jobs

        if effective_n_jobs(options.n_jobs) > 1:
            calls = [delayed(task.run_elsewhere)(options.observer is not None) for task in tasks]
            for path, seen in Parallel(n_jobs=options.n_jobs)(calls):
                for iteration in seen:
                    progress.observe(*iteration)
                yield path
            return
    for task in tasks:
        yield task.run(progress.observe)

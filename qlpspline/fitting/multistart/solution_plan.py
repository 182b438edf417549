"""The starts for a fit with the ODE imposed: as many as the problem calls for.

Starts are followed in rounds of 1, 1, 2, 4, 8, ... Those of one round know only what earlier rounds found,
and are counted in the order of their numbers, so the answer is the same however many processes share them.

Each run has an allowance of work, lest one that crawls along a valley use up the search. If such a run is
ahead of all others in the end, it is followed again without one. The allowance grows with the problem, but
once a good fit is in hand, a large problem is searched no longer than a small one.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import require_room, step_work
from qlpspline.core.collocation.mesh import DEGREE, first_basis
from qlpspline.core.collocation.noise import POOR, unexplained
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.initialise.starts import N_OPENING, Start, Starts
from qlpspline.fitting.optimise.solutions import TOL
from qlpspline.fitting.options import Options
from qlpspline.fitting.result import Estimate
from qlpspline.fitting.trace import Observer, Record, Trace

from .follow import Goal, follow
from .progress import Progress
from .ranking import Ranking
from .run import Run
from .search import MOST_ITERATIONS
from .stopping import MOST_STARTS, doubt, is_enough
from .walk import surveyed, walked

_LEAST_ALLOWANCE, _STEPS_ALLOWED = 2.0, 150
"""The work of one run: two seconds, or this many steps on the first knots. The first has twice that."""
_FOR_GIVEN_KNOTS = 0.01
"""The user's knots are judged against the search's solution, which must then have two more digits."""
_PATIENCE, _LEAST_PATIENCE = 8.0, 0.25
"""With a good fit in hand, a run may take this many times the work of that fit's own, or this much."""
_RUNS_ALLOWED, _BLIND_RUNS_ALLOWED = 6, 14
"""The work of a whole search, in allowances; and where the user gave no start."""


@dataclass(frozen=True)
class _Task:
    """All that another process needs to follow a start."""

    number: int
    starts: Starts
    start: Start
    basis: Basis
    maxiter: int
    goal: Goal
    allowance: float

    def run(self, observer: Observer | None) -> Run:
        with np.errstate(all="ignore"):
            trace = Trace(self.maxiter, observer, self.allowance)
            try:
                return follow(self.number, self.starts, self.start, self.basis, trace, self.goal)
            except np.linalg.LinAlgError:
                return Run(self.number, None, np.inf, np.inf, trace.work)

    def run_elsewhere(self, observed: bool) -> tuple[Run, list[tuple[Basis, Array, Record]]]:
        """The run with its iterations, for an observer that has stayed behind."""
        seen: list[tuple[Basis, Array, Record]] = []
        return self.run((lambda *iteration: seen.append(iteration)) if observed else None), seen


class SolutionPlan:
    """A `Plan` for the ODE imposed."""

    def __init__(self, starts: Starts, options: Options) -> None:
        self.starts, self._options, problem = starts, options, starts.problem
        degree = DEGREE if options.basis else options.degree or DEGREE
        self._basis = first_basis(problem, starts.variogram.rate, degree)
        require_room(problem, self._basis)
        needed = max(_LEAST_ALLOWANCE, _STEPS_ALLOWED * step_work(problem, self._basis))
        self._allowance = np.inf if options.n_starts == 1 else needed
        self._n_allowed = _RUNS_ALLOWED if starts.is_given else _BLIND_RUNS_ALLOWED
        self._is_cut_short, self._is_enclosed = False, True

    def runs(self, ranking: Ranking) -> Iterator[Run]:
        starts, wanted = self.starts, self._options.n_starts
        with Progress(wanted, self._options.observer) as progress:
            for run in self._in_rounds(ranking, progress):
                yield run
                progress.advance()
                if wanted is None and is_enough(starts, ranking):
                    break
                if wanted is None and ranking.work > self._budget(ranking.best):
                    self._is_cut_short = True
                    break
            leader = ranking.resume_leader()
            if starts.estimated_times and not (
                self._is_cut_short and ranking.runs[leader].work > _LEAST_ALLOWANCE
            ):
                yield from self._from_gap_to_gap(ranking, progress)

    def _from_gap_to_gap(self, ranking: Ranking, progress: Progress) -> Iterator[Run]:
        """Moves the leader's estimated times to their best gaps, and yields runs in other likely ones."""
        leader = ranking.leader
        number = ranking.runs[leader].number

        def onward(start: Start, rival: float) -> Run:
            return self._task(number, start, rival, self._allowance).run(progress.observe)

        ranking.runs[leader] = walked(self.starts, ranking.runs[leader], ranking.runs, onward)
        others, self._is_enclosed = surveyed(self.starts, ranking.runs, onward)
        for run in others:
            yield replace(run, number=len(ranking.runs))

    def answer(self, ranking: Ranking) -> Estimate:
        chosen, estimate = ranking.runs[ranking.leader], ranking.result(ranking.leader)
        if estimate.problem.values is not self.starts.target.values:  # it has come from another process
            estimate = replace(estimate, problem=self.starts.target.at(estimate.theta))
        if not chosen.converged:
            return estimate
        return estimate.amended(
            doubt=doubt(ranking, chosen, self._is_cut_short) if self._is_enclosed else "gaps"
        )

    def _budget(self, best: Run | None) -> float:
        """The work beyond which no further start is begun. One would take as long as the best did."""
        if best and _is_good(best):
            return self._n_allowed * _LEAST_ALLOWANCE - best.work
        return self._n_allowed * self._allowance

    def _task(self, number: int, start: Start, rival: float, allowance: float) -> _Task:
        options = self._options
        goal = Goal(options.tol or TOL, 1.0 if options.basis is None else _FOR_GIVEN_KNOTS, rival)
        return _Task(
            number, self.starts, start, self._basis, options.maxiter or MOST_ITERATIONS, goal, allowance
        )

    def _source(self, ranking: Ranking) -> Starts:
        """The starts, without the user's values if a good fit has come from elsewhere, and none from them."""
        best, opening = ranking.best, ranking.runs[:N_OPENING]
        is_refuted = (
            best and _is_good(best) and not any(run.value < np.inf and _is_good(run) for run in opening)
        )
        return self.starts.unaided if is_refuted else self.starts

    def _drawn(self, number: int, source: Starts, best: Run | None, spent: float) -> _Task:
        allowance = self._allowance if number else 2 * self._allowance
        if best and _is_good(best):
            left = np.inf if self._options.n_starts else self._n_allowed * _LEAST_ALLOWANCE - spent
            patience = min(_PATIENCE * best.work, max(left, _LEAST_ALLOWANCE))
            allowance = min(allowance, max(patience, _LEAST_PATIENCE))
        start = source.draw(number, best.estimate if best else None)
        return self._task(number, start, best.value if best else np.inf, allowance)

    def _in_rounds(self, ranking: Ranking, progress: Progress) -> Iterator[Run]:
        starts, options = self.starts, self._options
        most = max(MOST_STARTS, starts.n_systematic if starts.estimated_times else 0)
        for numbers in _rounds(options.n_starts or most):
            tasks = map(
                partial(self._drawn, source=self._source(ranking), best=ranking.best, spent=ranking.work),
                numbers,
            )
            for task, run in _run(tasks, len(numbers), options, progress):
                unlimited = partial(replace(task, allowance=np.inf).run, progress.observe)
                yield replace(run, resume=unlimited) if run.interrupted else run


def _is_good(best: Run) -> bool:
    return best.estimate is not None and unexplained(best.estimate.step) < POOR


def _rounds(total: int) -> Iterator[range]:
    for power in count():
        first = 2**power // 2
        if first >= total:
            return
        yield range(first, min(2**power, total))


def _run(
    tasks: Iterator[_Task], size: int, options: Options, progress: Progress
) -> Iterator[tuple[_Task, Run]]:
    """Each task with its run. In one process, a start is followed only once it is asked for."""
    # Whoever has not imported joblib has not configured it either.
    if size > 1 and (options.n_jobs is not None or "joblib" in sys.modules):
        from joblib import Parallel, delayed, effective_n_jobs

        if effective_n_jobs(options.n_jobs) > 1:
            listed = list(tasks)
            calls = [delayed(task.run_elsewhere)(options.observer is not None) for task in listed]
            for task, (run, seen) in zip(listed, Parallel(n_jobs=options.n_jobs)(calls), strict=True):
                for iteration in seen:
                    progress.observe(*iteration)
                yield task, run
            return
    for task in tasks:
        yield task, task.run(progress.observe)

"""The least-squares fit of the ODE's solution: the best of as many starts as the problem calls for."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from qlpspline.core.step import Step

from .descent import Descent
from .estimate import FitError, Options, inverse_hessian, shift_in_errors
from .mesh import first_basis
from .noise import misfit, serial_correlation
from .stages import Path, settle
from .starts import Start, Starts

DEGREE = 5
TOL = 2e-3
_MOST_PATHS = 24
_MOST_STARTS = 200
_SAME_MISFIT = 0.01
_PROMISING = 0.15


def best_path(starts: Starts, options: Options) -> Path:
    """Follow paths until the best is beyond doubt, or enough others have ended at the same fit."""
    search = _Search(starts, options.tol or TOL)
    degree = DEGREE if options.basis else options.degree or DEGREE
    basis = first_basis(starts.problem, starts.survey.rate, degree)
    for number, start in enumerate(islice(search.starts_in_turn(), _MOST_STARTS)):
        path = Path(starts, start, options)
        if (path.shoot if start.shots else path.begin)(basis.halved() if number % 3 == 2 else basis):
            search.weigh(search.follow(path))
            if search.done:
                break
    if search.best is None:
        raise FitError
    if search.best.verdict is None and search.best.misfit < np.inf:
        search.best.confirm(search.tol)
    witness = search.witness
    if witness and misfit(witness.staged.point) < search.best.misfit - 1:
        # A solution fits better than the best optimum, which is therefore not the answer.
        witness.end = Descent(witness.staged.point, replace(witness.staged.weights, limit=True))
        return witness
    return search.best


class _Effort(NamedTuple):
    """A fit is taken for the best after `least` paths if enough are `agreeing`, and after `most` anyway."""

    agreeing: int
    least: int
    most: int = _MOST_PATHS


class _Search:
    def __init__(self, starts: Starts, tol: float) -> None:
        self.starts, self.tol = starts, tol
        self.best: Path | None = None
        self.waiting: list[Path] = []
        """Paths that looked too poor to finish at once."""
        self.witness: Path | None = None
        """Of the paths that shot and did not converge, the one whose solution is nearest to the data."""
        self.reflection: Start | None = None
        self.followed = self.agreeing = self.refutations = 0
        self.effort = _Effort(_MOST_PATHS, _MOST_PATHS)

    @property
    def done(self) -> bool:
        agreeing, least, most = self.effort
        return self.followed >= (least if self.agreeing >= agreeing else most) or self.refutations > 3

    def starts_in_turn(self) -> Iterator[Start]:
        yield self.starts.first()
        for start in self.starts.others():
            if reflection := self.reflection:
                self.reflection = None
                yield reflection
            yield start

    def follow(self, path: Path) -> Path:
        """Take a path as far as it deserves; if it comes to nothing, now and then take a waiting one."""
        self.followed += 1
        to_beat = self.best.misfit if self.best else np.inf
        if path.start.shots and misfit(path.end.point) < to_beat + 10:
            path.leap()
            # Shooting does not impose exact conditions.
            if path.misfit == np.inf and path.problem.conditions is None:
                self.witness = min(self.witness or path, path, key=lambda other: misfit(other.staged.point))
        # A curve that may still depart from the ODE fits better than the solution that it leads to.
        elif not path.start.shots and (misfit(path.climb().point) < to_beat + 3 or self.best is None):
            promising = path.unexplained < _PROMISING
            if promising or self.best is None:
                path.leap()
            if path.misfit == np.inf and promising:
                path.persist()
            elif path.misfit == np.inf:
                self.waiting.append(path)
        if self.waiting and path.misfit == np.inf and (self.followed % 4 == 0 or to_beat < np.inf):
            path = min(self.waiting, key=lambda other: misfit(other.staged.point))
            self.waiting.remove(path)
            path.persist()
        if path.misfit < to_beat + 10:
            path.end = settle(path.end, path.trace, self.tol)
        if path.misfit < to_beat - _SAME_MISFIT and not self._repeats_best(path):
            path.confirm(self.tol)
            self.refutations += path.refuted
        return path

    def _repeats_best(self, path: Path) -> bool:
        """Whether it is the same optimum, with a misfit that differs only by the error of its knots."""
        best = self.best
        if best is None or best.end.step is None or not abs(path.misfit - best.misfit) < 0.5:
            return False
        change = path.end.point.theta - best.end.point.theta
        return self.effort.agreeing < 4 and shift_in_errors(change, best.end.step) < 0.05

    def weigh(self, path: Path) -> None:
        best, starts = self.best, self.starts
        if self._repeats_best(path):
            self.agreeing += 1
        elif best is None or path is best or path.misfit < best.misfit - _SAME_MISFIT:
            self.best, self.agreeing = path, 1
            self.effort = _effort_for(starts, path, self.followed == 1)
            if self.effort.least > 1 and path.end.step and (lost := runaways(starts, path.end.step)).any():
                # A parameter that has run to infinity may belong on the other side of it.
                self.reflection = starts.reflected(path.end.point.theta, lost)
        elif path.misfit < best.misfit + _SAME_MISFIT:
            self.agreeing += 1
            if _is_twin(best, path):
                if np.nansum(_remoteness(starts, path)) < np.nansum(_remoteness(starts, best)):
                    best, path = path, best
                self.best, best.twin = best, path.end.point.theta
            elif _signs_changed(starts, path) < _signs_changed(starts, best):
                self.best = path
        elif (
            best.misfit == np.inf
            and path.end.weights.limit
            and misfit(path.end.point) < misfit(best.end.point)
        ):
            self.best = path


def _effort_for(starts: Starts, path: Path, first: bool) -> _Effort:
    step, problem = path.end.step, starts.problem
    if step is None or path.refuted:
        return _Effort(_MOST_PATHS, _MOST_PATHS)
    point = step.point
    unexplained = step.weights.precision @ point.column_ssr / step.information
    correlation = serial_correlation(point)
    if unexplained < 1e-9:
        return _Effort(1, 1)
    inverse = inverse_hessian(step)
    plentiful = problem.nobs >= 30 + 3 * problem.layout.size
    vague = inverse.undetermined.any() or runaways(starts, step).any()
    if (unexplained > 0.2 and (correlation > 1.5 or not plentiful)) or vague:
        return _Effort(4, 10)
    # With every state measured and f linear in θ, the first stage forgets the start.
    if first and starts.measured.all() and not starts.hints.delicate.any():
        return _Effort(1, 1)
    # White residuals leave little to gain, but are no proof unless the user, too, expected this answer.
    given = starts.hints.theta
    faded = (point.theta**2 < 9 * inverse.variances()) & (
        (np.abs(point.theta) < np.abs(given)) | (given == 0)
    )
    expected = first and (faded | (_remoteness(starts, path) < np.log(3))).all()
    if plentiful and correlation < 2.5 and expected:
        return _Effort(1, 1)
    if correlation > 2.5:
        return _Effort(3, 4 if starts.measured.all() else 8)
    return _Effort(2, 3 if starts.measured.all() else 4 if plentiful else 6, 8 if plentiful else 12)


def _remoteness(starts: Starts, path: Path) -> np.ndarray:
    """The logarithm of the factor between each estimate and the user's start; NaN without one."""
    return np.abs(np.log(path.end.point.theta / starts.hints.theta))


def _signs_changed(starts: Starts, path: Path) -> int:
    """Against the user's start; without one, parameters are expected to be positive."""
    return int((path.end.point.theta * np.where(starts.hints.theta < 0, -1, 1) < 0).sum())


def _is_twin(best: Path, other: Path) -> bool:
    """Whether an equally good fit has other estimates, that are more than mirror images."""
    assert best.end.step is not None
    theta, rival = best.end.point.theta, other.end.point.theta
    return shift_in_errors(np.abs(rival) - np.abs(theta), best.end.step) > 1 and bool(
        (theta * rival >= 0).all()
    )


def runaways(starts: Starts, step: Step) -> np.ndarray:
    """The parameters that may be on a plateau that reaches to infinity."""
    theta, inverse = step.point.theta, inverse_hessian(step)
    loose = ((inverse.variances() > theta**2) | inverse.undetermined) & (theta != 0)
    if not loose.any():
        return loose
    sizes = starts.balanced[0]
    return loose & ((np.abs(theta) > 30 * sizes) | (inverse.variances() > 1e6 * (sizes**2 + theta**2)))

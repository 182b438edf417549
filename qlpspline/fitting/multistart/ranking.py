"""Which of the paths so far is the answer, and what the others say about it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.noise import is_plentiful
from qlpspline.fitting.initialise.starts import Starts
from qlpspline.fitting.objectives.imposed import SAME_VALUE, Path
from qlpspline.fitting.result import Estimate, Outcome, Rival
from qlpspline.fitting.uncertainty.hessian import shift_in_errors

TIE = 0.01
"""Values that differ by less do so through the knots and the stopping rule alone."""
_CLEAR_LEAD = 1.0
"""One standard error. Two fits that are nearer confirm each other, and one so far ahead refutes the other."""
_NOT_REJECTED, _WELL_APART = 3.84, 4.0
"""The 95% point of χ² on one degree of freedom, and twice the standard errors that should go with it."""


@dataclass
class Ranking:
    starts: Starts
    paths: list[Path] = field(default_factory=list)
    """In the order of their starts' numbers."""
    is_cut_short: bool = False
    """Whether the search ran out of work before it had seen enough."""

    @property
    def work(self) -> float:
        return sum(path.work for path in self.paths)

    @property
    def best(self) -> Path | None:
        """The best optimum."""
        ties = self._ties()
        return self.paths[ties[0][0]] if ties else None

    @property
    def leader(self) -> int:
        """The number of the best optimum's start, unless a path that did not converge is clearly ahead."""
        ahead = min(range(len(self.paths)), key=lambda number: self._standing(self.paths[number]))
        ties = self._ties()
        if ties and self.paths[ties[0][0]].value < self.paths[ahead].value + _CLEAR_LEAD:
            return ties[0][0]
        return ahead

    def times_found(self, best: Path) -> int:
        return sum(path.value < best.value + _CLEAR_LEAD for path in self.paths)

    @property
    def n_solved(self) -> int:
        return sum(path.value < np.inf for path in self.paths)

    @property
    def n_optima(self) -> int:
        """Of different values."""
        values = np.sort([path.value for path in self.paths if path.converged])
        return int((np.diff(values, prepend=-np.inf) > SAME_VALUE).sum())

    def result(self) -> Estimate | None:
        number = self.leader
        chosen = self.paths[number]
        if chosen.estimate is None:
            return None
        first = self._outcome(number, -np.inf)
        others = (self._outcome(other, first.deviance) for other in range(len(self.paths)) if other != number)
        estimate = chosen.estimate
        if estimate.problem.values is not self.starts.target.values:  # it has come from another process
            estimate = replace(estimate, problem=self.starts.target.at(estimate.theta))
        return estimate.amended(
            outcomes=(first, *sorted(others, key=lambda outcome: outcome.deviance)),
            rival=self._rival(chosen, estimate) if chosen.converged else None,
            doubt=self._doubt(chosen) if chosen.converged else "",
        )

    def _doubt(self, best: Path) -> str:
        found = self.times_found(best)
        if self.is_cut_short and self.n_solved == 1:
            return "alone"
        # Each gap of the record may have an optimum for an estimated time, and all have had their turn.
        if found == self.n_solved or (
            self.starts.estimated_times and len(self.paths) >= self.starts.n_placing
        ):
            return ""
        if found == 1:
            return "once"
        return "frequency" if self.starts.hints.frequencies and not is_plentiful(self.starts.problem) else ""

    def _outcome(self, number: int, floor: float) -> Outcome:
        path, problem = self.paths[number], self.starts.problem
        if path.estimate is None:
            return Outcome(number, np.inf, False, np.full(problem.layout.size, np.nan))
        own = path.deviance if path.value < np.inf else np.inf
        # A tie must not seem to beat the answer.
        own = floor if 0 < floor - own < TIE else own
        return Outcome(number, own, path.converged, path.estimate.theta, path.estimate.held_initial)

    @staticmethod
    def _standing(path: Path) -> tuple[float, bool, float]:
        """Solutions come first, then those that a check refuted, then curves that only follow the data."""
        if path.value < np.inf or path.estimate is None:
            return path.value, True, np.inf
        return np.inf, not path.estimate.weights.limit, path.deviance

    def _ties(self) -> list[tuple[int, Estimate]]:
        """The equally good best optima, the one that the user would expect first."""
        optima = [(k, p.estimate) for k, p in enumerate(self.paths) if p.estimate is not None and p.converged]
        least = min((self.paths[number].value for number, _ in optima), default=np.inf)
        ties = [(number, estimate) for number, estimate in optima if self.paths[number].value < least + TIE]
        if len(ties) > 1:
            # Among those that are one optimum, the earliest stays first.
            earliest = ties[0][1]
            ties.sort(key=lambda tie: self._surprise(tie[1] if _differ(earliest, tie[1]) else earliest))
        return ties

    def _surprise(self, estimate: Estimate) -> tuple[int, float]:
        """How many signs differ from the user's start, or else are negative; then its distance from it."""
        given = self.starts.hints.theta
        signs = int((estimate.theta * np.where(given < 0, -1, 1) < 0).sum())
        distances = np.abs(np.log(np.abs(estimate.theta / np.where(given == 0, np.nan, given))))
        return signs, float(np.nansum(distances))

    def _rival(self, chosen: Path, estimate: Estimate) -> Rival | None:
        optima = sorted((path for path in self.paths if path.converged), key=lambda path: path.value)
        return rival_of(estimate, ((p.estimate.theta, p.value - chosen.value) for p in optima if p.estimate))


def rival_of(estimate: Estimate, optima: Iterable[tuple[Array, float]]) -> Rival | None:
    """Of other θ and their gaps, the first that the data do not reject and the standard errors do not cover.

    A mirror image is none, but rates that have changed places are.
    """
    for theta, gap in optima:
        if gap > _NOT_REJECTED or (estimate.theta * theta < 0).any():
            continue
        if shift_in_errors(theta - estimate.theta, estimate.inverse) > (1.0 if gap < TIE else _WELL_APART):
            return Rival(theta, gap if gap >= TIE else 0.0)
    return None


def _differ(estimate: Estimate, other: Estimate) -> bool:
    """By more than a standard error, or in a sign."""
    flipped = bool((estimate.theta * other.theta < 0).any())
    return flipped or shift_in_errors(other.theta - estimate.theta, estimate.inverse) > 1

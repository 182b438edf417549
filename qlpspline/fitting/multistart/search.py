"""The driver's one search: follow the starts that a plan calls for, and rank where they end."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from qlpspline.fitting.initialise.starts import Starts
from qlpspline.fitting.laplace.spike import Climb
from qlpspline.fitting.objectives.marginal import Laplace
from qlpspline.fitting.objectives.objective import UNCHECKED, optimum
from qlpspline.fitting.result import Estimate, FitError

from .ranking import Ranking
from .run import Run

MOST_ITERATIONS = 300
"""Iterations from one start. Published models of twenty parameters take up to two thirds of this."""


class Plan(Protocol):
    """Which starts suit an objective."""

    @property
    def starts(self) -> Starts: ...

    def runs(self, ranking: Ranking) -> Iterator[Run]:
        """Follow starts until there have been enough. Each run joins the ranking before the next begins."""

    def answer(self, ranking: Ranking) -> Estimate:
        """The chosen estimate, with any doubt about it."""


def search(plan: Plan) -> Estimate:
    """The best optimum that a plan finds. Raises FitError where it finds nothing to show."""
    ranking = Ranking(plan.starts)
    for run in plan.runs(ranking):
        ranking.runs.append(run)
    return plan.answer(ranking)


def pilot(plan: Plan) -> Estimate | None:
    """The result of a search that only supplies starts for another."""
    try:
        return search(plan)
    except FitError:
        return None


def climbed(number: int, objective: Laplace, climb: Climb, is_twin: bool = False) -> tuple[Run, Climb]:
    """A run on a marginal likelihood, and where it ended. Its costly check waits until it is the answer."""
    estimate, end = optimum(objective, climb, UNCHECKED)

    def ended(estimate: Estimate | None) -> Run:
        assert estimate is not None
        return Run(number, estimate, value, estimate.deviance, is_twin=is_twin)

    value = end.standing()
    return replace(ended(estimate), resume=lambda: ended(optimum(objective, end)[0])), end

"""Starting values for the parameters and the curves, and other starts to try when one goes badly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlpspline.core.function import Array

from .shooting import MOST_GROUPS
from .survey import Survey

_SCAN = 60
_SHOTS = 15


@dataclass(frozen=True)
class Hints:
    """What the user and the form of the equations say about where to start."""

    theta: Array
    """The user's start; NaN where there is none."""
    delicate: Array
    """For each entry of θ, whether it stands in a denominator, a power or a function."""
    magnitudes: Callable[[float, Array], tuple[Array, Array]]
    """From a rate and values of θ, NaN where unknown, to the sizes of θ and of the states."""


@dataclass(frozen=True)
class Start:
    theta: Array
    levels: Array
    """A constant for each state without data, on the user's scale."""
    sizes: Array
    """The likely size of each such state."""
    keep_signs: bool = False
    reach: float = 1.0
    """Scales the time over which the first stage makes the curves follow the ODE."""
    shots: int = 0
    """If not zero, the path shoots from the best of this many solutions near the start."""
    scan: Array | None = None
    """Other values of θ, of which the first stage takes the best."""


class Starts:
    def __init__(self, survey: Survey, hints: Hints) -> None:
        self.survey, self.hints, self.problem = survey, hints, survey.problem
        self.measured = np.zeros(self.problem.n_states, dtype=bool)
        state = self.problem.observation.state
        self.measured[state[state >= 0]] = True

    @cached_property
    def balanced(self) -> tuple[Array, Array]:
        return self._guess(np.full_like(self.hints.theta, np.nan))

    def _guess(self, known: Array) -> tuple[Array, Array]:
        theta, sizes = self.hints.magnitudes(self.survey.rate, known)
        # Parameters with the same role must differ, or they would stay equal for good.
        return theta * np.exp(0.2 * np.sin(2.4 * self.problem.layout.parameter)), sizes

    def _inside(self, theta: Array) -> Array:
        """Guesses moved within the bounds, and off them."""
        low, high = self.problem.low, self.problem.high
        theta = np.where((theta >= high) & (-theta > low) & (-theta < high), -theta, theta)
        room = np.minimum(np.abs(theta), (high - low) / 3)
        return np.where(theta <= low, low + room, np.where(theta >= high, high - room, theta))

    def first(self) -> Start:
        given = self.hints.theta
        # Zero is a fair start only for a parameter that gradient matching finds in one step.
        unknown = np.isnan(given) | ((given == 0) & (self.hints.delicate | ~self.measured.all()))
        if not unknown.any() and self.measured.all():
            return Start(given, np.ones(len(self.measured)), np.ones(len(self.measured)))
        guess, sizes = self._guess(np.where(unknown, np.nan, given))
        return Start(np.where(unknown, self._inside(guess), given), sizes, sizes)

    def others(self) -> Iterator[Start]:
        """An endless, seeded series: plain variations first, then ever wider draws."""
        first, (balanced, sizes) = self.first(), self.balanced
        signs = np.where(first.theta < 0, -1.0, 1.0)
        has_start = not np.isnan(self.hints.theta).all()
        may_shoot = self.problem.n_groups <= MOST_GROUPS
        if may_shoot:
            yield replace(first, shots=1 if has_start else _SHOTS)
        if has_start:
            yield Start(self._inside(signs * balanced), sizes, sizes, keep_signs=True)
        generator = np.random.default_rng(0)
        layout = self.problem.layout
        for number in range(1_000_000):
            centre = first.theta if has_start and number % 2 else signs * balanced
            centre = np.where(centre == 0, balanced, centre)
            spread = min(0.6 + 0.05 * number, 1.2)
            factors = 10 ** (spread * generator.standard_normal(len(layout.varying)))
            levels = sizes * 10 ** (0.5 * generator.standard_normal(len(sizes)))
            free_signs = number % 3 == 2
            if free_signs:
                factors *= generator.choice([-1.0, 1.0], len(factors), p=[0.3, 0.7])
                levels *= generator.choice([-1.0, 1.0], len(sizes), p=[0.3, 0.7])
            theta = self._inside(centre * factors[layout.parameter])
            reach = float(generator.choice([0.5, 1.0, 1.0, 3.0, 10.0]))
            scan = (
                self._scan(centre, spread / 2, generator)
                if number % 2 == 0 and self.hints.delicate.any()
                else None
            )
            yield Start(theta, levels, np.abs(levels), number % 3 == 1, reach, 0, scan)
            if may_shoot and number % 2:
                yield replace(
                    first,
                    theta=self._inside(centre if number % 4 == 1 else signs * balanced),
                    shots=_SHOTS + number,
                )

    def reflected(self, theta: Array, chosen: Array) -> Start:
        """`theta`, with the chosen entries on the other side of infinity, and vanishing ones of zero."""
        balanced, sizes = self.balanced
        size = np.where(chosen, 30.0, 1 / 30) * balanced
        flipped = np.where(chosen | (np.abs(theta) < 1e-4 * balanced), -np.sign(theta) * size, theta)
        return Start(self._inside(flipped), sizes, sizes, reach=3.0)

    def _scan(self, centre: Array, spread: float, generator: np.random.Generator) -> Array:
        """Many values for the delicate parameters: a frequency, say, is only found from close by."""
        layout = self.problem.layout
        draws = generator.standard_normal((_SCAN, len(layout.varying)))[:, layout.parameter]
        return self._inside(centre * 10 ** (spread * draws * self.hints.delicate))

    def shots(self, start: Start) -> list[tuple[Array, Array]]:
        """The start's θ and initial values, then others around them, with hidden states often far smaller."""
        problem, generator = self.problem, np.random.default_rng(start.shots)
        origin = problem.domain[:, 0], np.arange(problem.n_groups)
        shots = [(start.theta, self.curves(start)(*origin))]
        for number in range(1, max(start.shots, 1 if self.measured.all() else 6)):
            factors = 10 ** (0.7 * generator.standard_normal(len(problem.layout.varying)))
            theta = self._inside(start.theta * factors[problem.layout.parameter])
            levels = start.levels * 10 ** generator.uniform(-4 if number % 2 else -1, 1, len(start.levels))
            other = replace(start, theta=theta if start.shots > 1 else start.theta, levels=levels)
            shots.append((other.theta, self.curves(other)(*origin)))
        return shots

    def curves(self, start: Start) -> Callable[[Array, Array], Array]:
        """Smoothed data for measured states. The others stay at their initial value, or at their level."""
        problem, survey = self.problem, self.survey
        logged, observation = problem.process.logged, problem.observation
        levels = np.tile(start.levels, (problem.n_groups, 1))
        if problem.initial is not None:
            known = problem.initial.at(start.theta[problem.layout.index])[..., -1]
            known[:, problem.initial.logged_outputs] = np.exp(known[:, problem.initial.logged_outputs])
            levels[:, problem.initial.states] = np.where(
                known == 0, 0.1 * levels[:, problem.initial.states], known
            )

        def curves(times: Array, group: Array) -> Array:
            states = levels[group]
            for column, state in enumerate(observation.state):
                if state >= 0:
                    values, transform = (
                        survey.smooth(column, times, group),
                        observation.transforms.get(column),
                    )
                    states[:, state] = transform.inverse(values) if transform else values
            if len(logged):
                above = np.where(self.measured[logged], states[:, logged], np.abs(states[:, logged]))
                floor = np.abs(above).max(0) * problem.resolution[logged] * 10 + 1e-300
                states[:, logged] = np.log(np.maximum(above, floor))
            return states

        return curves

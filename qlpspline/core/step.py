"""The linearised step, on which every method runs.

At a point, −2J = Σ τ (y − h)² + Σ γ PEN + Σ κ (Sα − s)² is quadratic in δα. One factorisation gives its
minimiser for every δθ at once, δα = Z [δθ; 1], under the exact conditions. Putting Z back into the
residuals leaves two quadratics in δθ: `joint` for J, and `fit` for H, which counts the data alone. Both
are formed as sums of squares, since the Schur complement itself cancels badly at large γ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrow import Inverse, Quadratic
from .banded import BandedSystem
from .function import Array
from .limit import LimitSystem
from .linearisation import FunctionRows, Point, Rows, project_states, state_changes

LEAST_RIDGE = 1e-13
_NO_STATES = np.zeros(0, dtype=int)


@dataclass(frozen=True)
class Weights:
    """τ for each column and γ for each state. With `limit`, γ is infinite and only judges trial steps."""

    precision: Array
    compliance: Array
    state_scale: Array
    """A typical change in each state: it scales ridges and pivots, and never moves the solution."""
    limit: bool = False
    conditions_as_data: bool = False
    """Whether H counts the soft conditions, as it must in the limit. The paper's H does not."""


class Step:
    """`ridge` holds back the free initial values, so that those the data do not see stay where they are."""

    def __init__(self, point: Point, weights: Weights, ridge: Array | float = LEAST_RIDGE) -> None:
        self.point, self.weights = point, weights
        grid, problem = point.grid, point.grid.problem
        self.layout = problem.layout
        self.information = float(weights.precision @ problem.variation)
        """The weighted sum of squares of the signal: the curvature of a relative change of order one."""
        self.ridge = ridge * self.information / problem.n_groups / weights.state_scale**2
        self.terms: list[tuple[Rows, Array]] = [(point.data, grid.data.weight * weights.precision)]
        blocks = point.data.gram(weights.precision)
        if point.conditions is not None:
            blocks += self._add_conditions(point.conditions)
        each = np.arange(problem.n_states)
        blocks[grid.basis.group_starts[:, None], each, each] += self.ridge
        known = _NO_STATES if problem.initial is None else problem.initial.states
        self.system: BandedSystem | LimitSystem
        if weights.limit:
            matrix = point.process.matrix
            columns = point.process.columns.reshape(*matrix.shape[:2], -1)
            self.system = LimitSystem(grid.basis, blocks, matrix, columns, known, weights.state_scale)
        else:
            self.terms.append((point.process, grid.nodes.weight * weights.compliance))
            blocks += point.process.gram(weights.compliance)
            pinned = (grid.starts[:, None] * problem.n_states + known).ravel() if len(known) else None
            self.system = BandedSystem(grid.basis, blocks, pinned)
        self.exact = _ExactConditions(self) if problem.conditions and len(problem.conditions.exact) else None
        self._respond([rows.columns for rows, _ in self.terms])

    def _add_conditions(self, rows: FunctionRows) -> Array:
        """Exact conditions get a moderate weight too: it changes nothing, but keeps G + R definite."""
        problem = self.point.grid.problem
        assert problem.conditions is not None
        state = np.tile(problem.conditions.state, problem.n_groups)
        size = np.abs(rows.sites.values).sum(2) * self.weights.state_scale[state, None]
        moderate = (self.information / problem.n_groups / size**2)[..., None]
        weight = np.where(np.isinf(rows.sites.weight), moderate, rows.sites.weight)
        self.terms.append((rows, weight))
        local = (rows.sites.values[:, 0, :, None] * rows.by_state[:, 0]).reshape(len(state), 1, -1)
        return rows.sites.by_interval(local.swapaxes(1, 2) @ (local * weight))

    def unconditioned(self, force: Array, driven: bool = False) -> tuple[Array, Array]:
        """The minimiser and the force left over, before the exact conditions are imposed."""
        pinned_to = self.point.initial if driven else None
        if isinstance(self.system, BandedSystem):
            return self.system.solve(force, pinned_to), force
        change, left_over = self.system.solve(force, pinned_to, driven)
        return self.system.joined(change), left_over

    def solve(self, force: Array) -> Array:
        """−M⁻¹ force as [size, d, r], with M = G + R restricted to changes that keep the conditions."""
        change, left_over = self.unconditioned(force)
        return self.exact.impose(change, left_over, 0.0)[0] if self.exact else change

    def _respond(self, columns: list[Array], force: Array | float = 0.0) -> None:
        for (rows, weight), own in zip(self.terms, columns, strict=True):
            force = force + rows.project(own * weight[..., None])
        assert isinstance(force, np.ndarray)
        self.response, self._left_over = self.unconditioned(force, driven=True)
        """Z, as [size, d, q + 1]."""
        gram: Array | float = 0.0
        if self.exact:
            self.response, self._left_over, self._omega = self.exact.impose(
                self.response, self._left_over, self.exact.select(columns[1])
            )
            gram = self._omega.swapaxes(1, 2) @ (self._omega * self.exact.slack)
        self.residuals = [
            own + rows.apply(self.response) for (rows, _), own in zip(self.terms, columns, strict=True)
        ]
        """T + A Z for each of `terms`, the data first."""
        grams = [
            rows.sites.products(residual * weight[..., None], residual)
            for (rows, weight), residual in zip(self.terms, self.residuals, strict=True)
        ]
        self.inverse: Inverse | None = None
        """Kept here by whoever inverts the criterion."""
        counted = self.weights.conditions_as_data and self.point.conditions is not None
        self._fit_gram = grams[0] + grams[1] if counted else grams[0]
        self.joint = Quadratic(self.layout, sum(grams[1:], grams[0] + gram))

    @property
    def fit(self) -> Quadratic:
        return Quadratic(self.layout, self._fit_gram)

    def profile(self) -> "Step":
        """Let ∂f/∂x and ∂h/∂x vary with θ too, so that Z is the derivative of the paper's α(θ)."""
        point, layout = self.point, self.layout
        if self.weights.limit or not layout.size:
            return self
        moved = [
            (
                Point(point.grid, point.coefs, point.theta + increment * (layout.parameter == k), True),
                increment,
            )
            for k, increment in enumerate(self._increments())
        ]
        columns = [rows.columns for rows, _ in self.terms]
        force: Array | float = 0.0
        for position, kind in ((0, "data"), (-1, "process")):
            rows, weight = self.terms[position]
            if not hasattr(rows, "by_state"):
                continue
            bends = np.zeros((*rows.by_state.shape, len(moved) + 1))
            for k, (other, increment) in enumerate(moved):
                bends[..., k] = (getattr(other, kind).by_state - rows.by_state) / increment
            bends[~np.isfinite(bends)] = 0.0
            change = state_changes(rows.sites, self.response[..., -1:])
            columns[position] = columns[position] + (change.swapaxes(2, 3)[:, :, None] @ bends)[..., 0, :]
            weighted = self.residuals[position][..., -1] * weight
            force = force + project_states(rows.sites, np.einsum("ipjsk,ipj->ipsk", bends, weighted))
        self._respond(columns, force)
        return self

    def _increments(self) -> Array:
        """For differences in each parameter: a share of its size, or of its uncertainty if that is larger."""
        size = np.abs(self.point.theta[self.layout.index]).max(0)
        curvature = self.joint.gram.sum(0).diagonal()[:-1]
        error = np.divide(1, np.sqrt(curvature), out=np.ones_like(size), where=curvature > 0)
        return 1e-6 * np.where(size > 0, np.clip(error, size, 1e4 * size), error)

    def combine(self, array: Array, group: Array, change: Array) -> Array:
        """array [n, ..., q + 1] times [δθ; 1], where entry i belongs to `group[i]`."""
        if self.layout.is_dense:
            flat = array.reshape(-1, array.shape[-1])
            return (flat[:, :-1] @ change + flat[:, -1]).reshape(array.shape[:-1])
        return np.einsum("i...k,ik->i...", array, self.layout.extend(change)[group])

    def coefficient_change(self, change: Array) -> Array:
        """δα for a change δθ."""
        return self.combine(self.response, self.point.grid.basis.coefficient_group, change)

    def merit(self, change: Array) -> Callable[[Point], float]:
        """A function that falls along the step: −2J, with multipliers for whatever must hold exactly."""
        point, weights = self.point, self.weights
        nodes = point.grid.nodes
        penalty = nodes.weight * weights.compliance
        limit = self.system if isinstance(self.system, LimitSystem) else None
        left_over = (
            self.combine(self._left_over, nodes.group, change)[..., None] if limit else self._left_over
        )
        pulls: list[Array] = []
        omega = self.combine(self._omega, np.arange(len(self._omega)), change) if self.exact else None

        def merit(trial: Point) -> float:
            residual = trial.process.residual
            total = trial.column_ssr @ weights.precision + np.vdot(penalty * residual, residual)
            if limit and trial is point:
                total += 2 * limit.work(left_over)
            elif limit:
                if not pulls:
                    pulls.append(limit.multipliers(left_over))
                total += 2 * np.vdot(pulls[0], residual)
            if trial.conditions is not None:
                missed = trial.conditions.residual
                total += np.vdot(self.terms[1][1] * missed, missed)
                if self.exact:
                    total += 2 * np.vdot(omega, self.exact.select(missed[..., None]))
            return float(total) if trial.defined else np.inf

        return merit

    @cached_property
    def coefficient_covariance(self) -> Array:
        """The blocks [interval, w, w] of M⁻¹: the covariance of α for given θ."""
        basis = self.point.grid.basis
        if isinstance(self.system, BandedSystem):
            blocks = self.system.inverse_blocks()
            return blocks - self.exact.variance_removed() if self.exact else blocks
        factor = self._covariance_factor[basis.index].reshape(
            basis.n_intervals, -1, self._covariance_factor.shape[-1]
        )
        return factor @ factor.swapaxes(1, 2)

    @cached_property
    def _covariance_factor(self) -> Array:
        """In the limit M⁻¹ has rank d at most in each group, so a few random forces Ω reveal it all.

        With Y = M⁻¹Ω it is Y (ΩᵀY)⁺ Yᵀ, whatever the draw. Forces drawn as M's own noise make ΩᵀY
        well conditioned even where the system is chaotic.
        """
        basis, d = self.point.grid.basis, len(self.ridge)
        generator, r = np.random.default_rng(0), d + 4
        force = sum(
            rows.project(np.sqrt(weight)[..., None] * generator.standard_normal((*weight.shape, r)))
            for rows, weight in self.terms
        )
        assert isinstance(force, np.ndarray)
        force[basis.group_starts, :d] += np.sqrt(self.ridge)[:, None] * generator.standard_normal((d, r))
        response = -self.solve(force)
        local = response[basis.index].reshape(force.shape)
        values, vectors = np.linalg.eigh(np.add.reduceat(force.swapaxes(1, 2) @ local, basis.group_starts))
        root = vectors / np.sqrt(np.where(values > 1e-4, values, np.inf))[:, None, :]
        return response @ root[basis.coefficient_group]

    @cached_property
    def edf(self) -> float:
        """The paper's ED: the trace of the smoother, for given θ."""
        data, weight = self.terms[0]
        if not self.weights.limit:
            return max(float(np.vdot(self.coefficient_covariance, data.gram(self.weights.precision))), 0.0)
        problem = self.point.grid.problem
        if problem.conditions is None and (not problem.n_free_initial or self._sees_every_start()):
            return float(problem.n_free_initial)
        return round(float(np.vdot(weight, (data.apply(self._covariance_factor) ** 2).sum(-1))), 4)

    def _sees_every_start(self) -> bool:
        return bool((self.start_variance * self.ridge < 1e-6).all())

    @cached_property
    def start_variance(self) -> Array:
        """[group, d]: the variance of the initial values for given θ."""
        basis, d = self.point.grid.basis, len(self.ridge)
        force = np.zeros((basis.n_intervals, (basis.degree + 1) * d, d))
        force[basis.group_starts, :d] = -np.eye(d)
        return np.maximum(np.einsum("gkk->gk", self.solve(force)[self.point.grid.starts]), 0.0)


class _ExactConditions:
    """Lagrange multipliers ω for S δα + violation = 0, through the Schur complement S M⁻¹ Sᵀ.

    The groups do not interact, so one column for each condition serves them all.
    """

    def __init__(self, step: Step) -> None:
        problem, self.basis = step.point.grid.problem, step.point.grid.basis
        assert problem.conditions is not None
        self.rows, weight = step.terms[1]
        self.exact, self.n_groups = problem.conditions.exact, problem.n_groups
        unit = np.tile(np.eye(len(problem.conditions.time))[:, self.exact], (self.n_groups, 1))
        self.response, self.left_over = step.unconditioned(self.rows.project(unit[:, None, None, :]))
        # In the limit, more conditions than states constrain θ. A little slack passes them on to it.
        self.slack = (1e-9 if step.weights.limit else 1e-20) / self.select(weight[..., None])
        schur = -self.select(self.rows.apply(self.response))
        self.inverse = np.linalg.inv(schur + self.slack * np.eye(len(self.exact)))

    def select(self, by_condition: Array) -> Array:
        """[group, exact condition, r] from [chunk, 1, 1, r]."""
        return by_condition.reshape(self.n_groups, -1, by_condition.shape[-1])[:, self.exact]

    def impose(self, change: Array, left_over: Array, violation: Array | float) -> tuple[Array, Array, Array]:
        omega = self.inverse @ (self.select(self.rows.apply(change)) + violation)
        return (
            change + self.response @ omega[self.basis.coefficient_group],
            left_over + self.left_over @ omega[self.basis.group],
            omega,
        )

    def variance_removed(self) -> Array:
        local = self.response[self.basis.index].reshape(self.basis.n_intervals, -1, len(self.exact))
        return local @ self.inverse[self.basis.group] @ local.swapaxes(1, 2)

"""Quasilinearisation: the residuals of the ODE, the data and the conditions, to first order.

About coefficients α and parameters θ, each kind of residual is

    residual(α + δα, θ + δθ) ≈ A δα + T [δθ; 1],

where a row of A touches only the w = (degree + 1)·d coefficients of one knot interval, ordered as
(B-spline, state). For the ODE, whose residual is f − x′, A = ∂f/∂x · B − B′, and the paper's appendix has
R = AᵀΓA, r = AᵀΓv and l = vᵀΓv with v = f − x′ − Aα and Γ the quadrature weights times γ.
"""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from qlpspline.core.arrays import SLAB, Array
from qlpspline.core.density.likelihood import LARGEST_RESIDUAL, Working
from qlpspline.core.density.priors import prior_rows
from qlpspline.core.linear.smoother import Dynamics
from qlpspline.core.problem import variation

from .grid import Grid, Sites
from .knots import carried, retimed


class Rows(Protocol):
    """One kind of residual. Weights and residuals are [chunk, point, output]."""

    sites: Sites
    residual: Array

    @property
    def columns(self) -> Array:
        """T: [chunk, point, output, q + 1]."""

    def gram(self, factor: Array) -> Array:
        """AᵀWA as [interval, w, w], where W is the sites' weight times a `factor` for each output."""

    def project(self, weighted: Array) -> Array:
        """Aᵀ applied to [chunk, point, output, r], as [interval, w, r]."""

    def apply(self, change: Array) -> Array:
        """A applied to [size, d, r]."""

    def sparse(self) -> csr_array:
        """The whole of A, with its rows and columns flattened."""


def project_states(sites: Sites, by_state: Array) -> Array:
    """Bᵀ applied to [chunk, point, d, r], as [interval, w, r]."""
    count, points, d, r = by_state.shape
    local = sites.values.swapaxes(1, 2) @ by_state.reshape(count, points, d * r)
    return sites.by_interval(local.reshape(len(local), local.shape[1] * d, r))


def state_changes(sites: Sites, change: Array) -> Array:
    """B applied to [size, d, r], as [chunk, point, d, r]."""
    curves = sites.curves(change.reshape(len(change), -1))
    return curves.reshape(*curves.shape[:2], *change.shape[1:])


def soft_cost(sites: Sites, residual: Array) -> float:
    """The weighted sum of squares of the residuals whose weight is finite."""
    return float(np.vdot(np.where(np.isinf(sites.weight), 0.0, sites.weight) * residual, residual))


def _sparse(sites: Sites, entries: Array, output: Array, state: Array, shape: tuple[int, int]) -> csr_array:
    """A sparse matrix from entries [chunk, point, pair, B-spline], by pairs of `output` and `state`."""
    (n_outputs, d), points = shape, np.arange(sites.times.size).reshape(sites.times.shape)
    rows = (points[..., None] * n_outputs + output)[..., None]
    columns = sites.index[:, None, None, :] * d + state[:, None]
    entries, rows, columns = (part.ravel() for part in np.broadcast_arrays(entries, rows, columns))
    return csr_array((entries, (rows, columns)), shape=(points.size * n_outputs, sites.basis.size * d))


def _sparse_rows(sites: Sites, by_state: Array) -> csr_array:
    output, state = np.nonzero(by_state.any(axis=(0, 1)))
    entries = by_state[:, :, output, state, None] * sites.values[:, :, None]
    return _sparse(sites, entries, output, state, by_state.shape[2:])


def _sparse_picks(sites: Sites, values: Array, state: Array, d: int) -> csr_array:
    """Rows that each take one state."""
    return _sparse(sites, values[:, :, None], np.arange(len(state)), state, (len(state), d))


class FunctionRows:
    """Residuals of any function of the states, given by its jet."""

    def __init__(self, sites: Sites, jet: Array, n_states: int) -> None:
        self.sites = sites
        self.by_state, self.columns, self.residual = jet[..., :n_states], jet[..., n_states:], jet[..., -1]

    def gram(self, factor: Array) -> Array:
        values, weight = self.sites.values, self.sites.weight * factor
        width = values.shape[-1] * self.by_state.shape[-1]
        gram = np.empty((len(values), width, width))
        step = max(SLAB // (width * weight[0].size), 1)
        for start in range(0, len(values), step):
            part = slice(start, start + step)
            rows = values[part, :, None, :, None] * self.by_state[part, :, :, None, :]
            rows = rows.reshape(len(rows), -1, width)
            gram[part] = rows.swapaxes(1, 2) @ (rows * weight[part].reshape(len(rows), -1, 1))
        return self.sites.by_interval(gram)

    def project(self, weighted: Array) -> Array:
        return project_states(self.sites, self.by_state.swapaxes(2, 3) @ weighted)

    def apply(self, change: Array) -> Array:
        return self.by_state @ state_changes(self.sites, change)

    def sparse(self) -> csr_array:
        return _sparse_rows(self.sites, self.by_state)


class DirectRows:
    """Residuals of states that are measured as they are: A is the basis itself, whatever α and θ."""

    def __init__(self, grid: Grid, coefs: Array) -> None:
        self.grid, self.sites = grid, grid.data
        self._n_states, state = coefs.shape[1], grid.problem.observation.state
        self._state = slice(None) if len(state) == self._n_states else state
        self.residual = self.sites.curves(coefs[:, self._state]) - grid.measured

    @property
    def by_state(self) -> Array:
        """[column, d], the same at every point."""
        return np.eye(self._n_states)[self._state]

    @property
    def columns(self) -> Array:
        columns = np.zeros((*self.residual.shape, len(self.grid.problem.layout.varying) + 1))
        columns[..., -1] = self.residual
        return columns

    def gram(self, factor: Array) -> Array:
        by_column, d = self.grid.direct_gram, self._n_states
        count, _, order, _ = by_column.shape
        gram = np.zeros((count, order, d, order, d))
        np.einsum("iakbk->ikab", gram)[:, self._state] = by_column * factor[:, None, None]
        return gram.reshape(count, order * d, order * d)

    def project(self, weighted: Array) -> Array:
        local = project_states(self.sites, weighted)
        if isinstance(self._state, slice):
            return local
        count, r = len(local), local.shape[-1]
        spread = np.zeros((count, self.sites.basis.degree + 1, self._n_states, r))
        spread[:, :, self._state] = local.reshape(count, -1, len(self._state), r)
        return spread.reshape(count, -1, r)

    def apply(self, change: Array) -> Array:
        return state_changes(self.sites, change[:, self._state])

    def sparse(self) -> csr_array:
        return _sparse_picks(
            self.sites, self.sites.values, self.grid.problem.observation.state, self._n_states
        )


class ProcessRows:
    """The residuals f − x′ at the quadrature nodes."""

    def __init__(self, grid: Grid, coefs: Array, theta: Array) -> None:
        self.grid, self.sites = grid, grid.nodes
        nodes, d = grid.nodes, coefs.shape[1]
        local = coefs[nodes.index]
        self.states, self.slopes = nodes.values @ local, grid.slopes @ local
        jet = grid.rates(self.states, theta)
        jet[..., -1] -= self.slopes
        self.jet = jet
        self.by_state, self.columns, self.residual = jet[..., :d], jet[..., d:], jet[..., -1]

    @cached_property
    def matrix(self) -> Array:
        """A as [interval, node × equation, w]."""
        count, nodes, d = self.residual.shape
        values = self.sites.values
        if len(values) == 1:
            # Every interval has the same B-splines, so one product for each node does them all.
            by_node = self.by_state.swapaxes(0, 1).reshape(nodes, count * d, d) @ self.grid.spread
            matrix = np.ascontiguousarray(by_node.reshape(nodes, count, d, -1, d).swapaxes(0, 1))
        else:
            matrix = values[:, :, None, :, None] * self.by_state[:, :, :, None, :]
        for state in range(d):
            matrix[:, :, state, :, state] -= self.grid.slopes
        return matrix.reshape(count, nodes * d, -1)

    def gram(self, factor: Array) -> Array:
        matrix = self.matrix
        return matrix.swapaxes(1, 2) @ (matrix * (self.sites.weight * factor).reshape(len(matrix), -1, 1))

    def project(self, weighted: Array) -> Array:
        by_slope = self.grid.slopes.swapaxes(1, 2) @ weighted.reshape(*weighted.shape[:2], -1)
        by_state = project_states(self.sites, self.by_state.swapaxes(2, 3) @ weighted)
        return by_state - by_slope.reshape(by_state.shape)

    def apply(self, change: Array) -> Array:
        local = change.reshape(len(change), -1)[self.sites.index]
        shape = *self.residual.shape, change.shape[-1]
        states, slopes = (self.sites.values @ local).reshape(shape), (self.grid.slopes @ local).reshape(shape)
        return self.by_state @ states - slopes

    def sparse(self) -> csr_array:
        each = np.arange(self.residual.shape[-1])
        slopes = _sparse_picks(self.sites, self.grid.slopes, each, len(each))
        return _sparse_rows(self.sites, self.by_state) - slopes

    def dynamics(self, variance: Array, scale: Array) -> Dynamics:
        """These rows as a linear system with process noise, where `variance` is each state's 1/γ."""
        return Dynamics(self.sites.basis, self.matrix, variance / self.sites.weight, scale)


class Scored(NamedTuple):
    """The data under a `Likelihood`. `mean` and `scale` are [row, column]."""

    mean: Array
    scale: Array
    working: Working
    jets: tuple[Array, Array]
    """The jets of the two rows of each measurement."""


def scored(grid: Grid, states: Array, theta: Array, largest_residual: float = LARGEST_RESIDUAL) -> Scored:
    """The means, scales and working rows, from the states at the data's sites."""
    problem, sites = grid.problem, grid.data
    assert problem.likelihood is not None
    given = sites.times, states, problem.parameters(theta, sites.group), sites.inputs
    mean, scale = (grid.by_row(each.jet(*given)) for each in (problem.observation, problem.likelihood.scale))
    working = problem.likelihood.working(problem.values, mean[..., -1], scale[..., -1], largest_residual)
    first, second = working.a[..., None] * mean, working.b[..., None] * scale
    if working.c.any():
        first += working.c[..., None] * scale
    first[..., -1], second[..., -1] = working.of_mean, working.of_scale
    first[problem.weights == 0] = second[problem.weights == 0] = 0.0
    return Scored(mean[..., -1], scale[..., -1], working, (grid.padded(first), grid.padded(second)))


class Point:
    """Coefficients [size, d] and parameters, with all residuals linearised there.

    Known initial values are written into `coefs`, which the point takes over, unless `as_given`. Where times
    move with θ, the point has a grid of its own, whose knots have followed them.
    """

    def __init__(self, grid: Grid, coefs: Array, theta: Array, as_given: bool = False) -> None:
        if (problem := grid.problem.at(theta)) is not grid.problem:
            if (basis := retimed(grid.basis, problem)) is not grid.basis:
                coefs = carried(grid.basis, coefs, basis, problem)
            grid = Grid(problem, basis, grid.collocating)
        self.grid, self.coefs, self.theta = grid, coefs, theta
        self.initial: Array | None = None
        """[group, known state, q + 1]: the change that the initial coefficients must make."""
        if problem.initial is not None:
            at = grid.starts[:, None], problem.initial.states
            self.initial = problem.initial.at(theta[problem.layout.index])
            if not as_given:
                coefs[at] = self.initial[..., -1]
            self.initial[..., -1] -= coefs[at]
        self.process = ProcessRows(grid, coefs, theta)
        self.scored: Scored | None = None
        self.further: dict[str, FunctionRows] = {}
        """A likelihood's rows of "scales", "priors" and "random" effects, with their sites' weights."""
        self.offset = 0.0
        """What turns the squares of the data's and the further rows into the criterion."""
        self.prior_cost = 0.0
        """The part of the criterion that is the priors' and the random effects'."""
        self.data = self._data_rows() if problem.likelihood is None else self._scored_rows()
        self.conditions = self._condition_rows() if grid.conditions else None
        self.column_ssr = grid.data.squares(self.data.residual)
        self.defined = problem.timing.defined and bool(
            np.isfinite(self.process.jet.sum() + self.column_ssr.sum() + self.offset)
        )

    def _data_rows(self) -> DirectRows | FunctionRows:
        grid, problem, sites = self.grid, self.grid.problem, self.grid.data
        if problem.observation.function is None:
            return DirectRows(grid, self.coefs)
        parameters = problem.parameters(self.theta, sites.group)
        jet = problem.observation.jet(sites.times, sites.curves(self.coefs), parameters, sites.inputs)
        jet[..., -1] -= grid.measured
        jet[sites.weight == 0] = 0.0
        return FunctionRows(sites, jet, problem.n_states)

    def _scored_rows(self) -> FunctionRows:
        grid, problem, d = self.grid, self.grid.problem, self.coefs.shape[1]
        self.scored = scores = scored(grid, grid.data.curves(self.coefs), self.theta)
        rows, scales = (FunctionRows(grid.data, jet, d) for jet in scores.jets)
        if scores.jets[1][..., :-1].any():
            self.further["scales"] = scales
        if problem.priors:
            self.prior_cost, residual, root = prior_rows(problem.priors, self.theta)
            index, q = problem.layout.index, len(problem.layout.varying)
            counted = problem.layout.is_first
            jet = np.zeros((len(index), 1, q, d + q + 1))
            jet[:, 0, np.arange(q), d + np.arange(q)] = root[index] * counted
            jet[:, 0, :, -1] = residual[index] * counted
            self.further["priors"] = FunctionRows(grid.origins, jet, d)
        if problem.random is not None and problem.random.whitening is not None:
            jet = problem.random.jet(self.theta[problem.layout.index])
            self.prior_cost += float(np.vdot(jet[..., -1], jet[..., -1]))
            self.further["random"] = FunctionRows(
                grid.origins, np.pad(jet, ((0, 0), (0, 0), (d, 0)))[:, None], d
            )
        squares = sum(np.vdot(each.residual, each.residual) for each in (rows, *self.further.values()))
        deviance = -2 * scores.working.log_density.sum() - problem.nobs * np.log(2 * np.pi)
        self.offset = float(deviance + self.prior_cost - squares + 0 * sum(jet.sum() for jet in scores.jets))
        return rows

    @property
    def variation(self) -> Array:
        """Each column's sum of squares about its mean, in the units of its residuals."""
        problem = self.grid.problem
        return (
            problem.variation if self.scored is None else variation(problem.values, self.scored.working.a**2)
        )

    @property
    def further_cost(self) -> float:
        """What a likelihood and its priors add to the data's sum of squares."""
        return self.offset + sum(
            float(np.vdot(rows.residual, rows.residual)) for rows in self.further.values()
        )

    @property
    def group_deviances(self) -> Array:
        """Each group's −2 log-likelihood under the problem's `likelihood`, less n log 2π."""
        problem, scored = self.grid.problem, self.scored
        assert scored is not None
        by_row = -2 * scored.working.log_density.sum(1) - problem.weights.sum(1) * np.log(2 * np.pi)
        return np.bincount(problem.group, by_row, problem.n_groups)

    def data_gram(self, precision: Array) -> Array:
        """G of the data's and the further rows, as [interval, w, w]."""
        return self.data.gram(precision) + sum(rows.gram(np.ones(1)) for rows in self.further.values())

    def residuals_with(self, states: Array, theta: Array) -> Array:
        """The data's residuals for other states, [row, d], and another θ, with the same weights."""
        grid, problem = self.grid, self.grid.problem
        parameters = problem.parameters(theta, grid.data.group)
        given = grid.data.times, grid.padded(states), parameters, grid.data.inputs
        mean = problem.observation.values(*given)
        if self.scored is None or problem.likelihood is None:
            return np.where(grid.data.weight > 0, mean - grid.measured, 0.0)
        own_mean, own_scale, working, _ = self.scored
        scale = problem.likelihood.scale.jet(*given)[..., -1]
        change = working.a * (grid.by_row(mean) - own_mean) + working.c * (grid.by_row(scale) - own_scale)
        return grid.padded(np.where(problem.weights > 0, working.of_mean + change, 0.0))

    def _condition_rows(self) -> FunctionRows:
        problem, sites = self.grid.problem, self.grid.conditions
        assert sites is not None and problem.conditions is not None
        state = np.tile(problem.conditions.state, problem.n_groups)
        value = np.tile(problem.conditions.value, problem.n_groups)
        each = np.arange(len(state))
        jet = np.zeros((len(state), 1, 1, self.process.jet.shape[-1]))
        jet[each, 0, 0, state] = 1.0
        jet[:, 0, 0, -1] = sites.curves(self.coefs)[each, 0, state] - value
        return FunctionRows(sites, jet, problem.n_states)

    @property
    def soft_cost(self) -> float:
        """Σ κ (Sα − s)², over the conditions that are not exact."""
        return 0.0 if self.conditions is None else soft_cost(self.conditions.sites, self.conditions.residual)

    def penalties(self) -> Array:
        """PEN_j = ∫ (x_j′ − f_j)² dt for each state."""
        return self.grid.nodes.squares(self.process.residual)

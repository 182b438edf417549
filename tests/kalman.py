"""The Kalman filter of a linear system with process noise: the independent answer for compliance="ml"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.optimize import minimize


def transition(matrix, push, noise, span):
    """x′ = matrix·x + push + noise·white over a span: the map's matrix, offset and variance (Van Loan)."""
    d = len(matrix)
    halvings = int(np.log2(max(np.abs(matrix).sum() * span, 1.0)))
    wide = np.zeros((d + 1, d + 1))
    wide[:d, :d], wide[:d, d] = matrix, push
    added = np.diag(np.append(np.square(noise), 0.0))
    both = expm(np.block([[-wide, added], [0 * wide, wide.T]]) * span / 2**halvings)
    move = both[d + 1 :, d + 1 :].T
    variance = move @ both[: d + 1, d + 1 :]
    for _ in range(halvings):
        move, variance = move @ move, move @ variance @ move.T + variance
    return move[:d, :d], move[:d, d], variance[:d, :d]


@dataclass
class Linear:
    """`seen` has a row for each measured column. The system is at `start` at time zero."""

    matrix: object
    noise: object
    start: object
    seen: object
    sigma: object
    push: object = 0.0

    def steps(self, times):
        spans = np.round(np.diff(times, prepend=0.0), 12)
        matrix = np.array(self.matrix, dtype=float)
        maps = {span: transition(matrix, self.push, self.noise, span) for span in np.unique(spans)}
        return [maps[span] for span in spans]

    def simulate(self, times, rng):
        """The measurements and the states."""
        x, states = np.array(self.start, dtype=float), []
        for move, offset, variance in self.steps(times):
            values, vectors = np.linalg.eigh(variance)
            x = move @ x + offset + vectors @ (np.sqrt(np.abs(values)) * rng.standard_normal(len(x)))
            states.append(x)
        means = np.array(states) @ np.transpose(self.seen)
        return means + self.sigma * rng.standard_normal(means.shape), np.array(states)

    def filter(self, times, values):
        """The log-likelihood, and the mean and variance of the states at each time: before, and after."""
        mean, variance = np.array(self.start, dtype=float), np.zeros((len(self.start),) * 2)
        seen, llf, moments = np.array(self.seen, dtype=float), 0.0, []
        sigmas = np.broadcast_to(self.sigma, len(seen))
        for (move, offset, added), row in zip(self.steps(times), values, strict=True):
            mean, variance = before = move @ mean + offset, move @ variance @ move.T + added
            for h, sigma, value in zip(seen, sigmas, row, strict=True):
                if value == value:
                    gain, error = variance @ h, value - h @ mean
                    spread = h @ gain + sigma**2
                    llf -= (np.log(2 * np.pi * spread) + error**2 / spread) / 2
                    mean, variance = mean + gain * error / spread, variance - np.outer(gain, gain) / spread
            moments.append((*before, mean, variance))
        return llf, moments

    def smooth(self, times, values):
        """Rauch, Tung and Striebel's means and variances."""
        moments, steps = self.filter(times, values)[1], self.steps(times)
        found = [moments[-1][2:]]
        for (*_, mean, variance), (ahead, spread, *_), (move, *_) in zip(
            moments[-2::-1], moments[:0:-1], steps[:0:-1], strict=True
        ):
            gain = variance @ move.T @ np.linalg.pinv(spread)
            later = found[-1]
            found.append((mean + gain @ (later[0] - ahead), variance + gain @ (later[1] - spread) @ gain.T))
        return tuple(np.array(part[::-1]) for part in zip(*found, strict=True))


@dataclass
class Maximum:
    params: pd.Series
    bse: pd.Series
    llf: float


def maximise(loglike, start):
    """Of `loglike(values)`, where `values` maps the names in `start` to numbers."""
    names, scale = list(start), np.array([abs(value) or 1.0 for value in start.values()])

    def cost(x):
        return -loglike(dict(zip(names, x * scale, strict=True)))

    best = minimize(cost, np.array(list(start.values())) / scale, method="BFGS", options={"gtol": 1e-3})
    steps = 1e-3 * np.eye(len(names))
    hessian = np.zeros_like(steps)
    for i, j in zip(*np.triu_indices(len(names)), strict=True):
        corners = (a * b * cost(best.x + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1))
        hessian[i, j] = hessian[j, i] = sum(corners) / 4e-6
    errors = np.sqrt(np.abs(np.diag(np.linalg.inv(hessian)))) * scale
    return Maximum(pd.Series(best.x * scale, names), pd.Series(errors, names), -best.fun)

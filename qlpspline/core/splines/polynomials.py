"""Bernstein polynomials and quadrature rules on [0, 1]."""

from functools import cache
from math import comb

import numpy as np

from qlpspline.core.arrays import Array


@cache
def _power_form(degree: int, deriv: int) -> Array:
    """Column k holds the power-series coefficients of a derivative of Bernstein polynomial k."""
    matrix = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        for power in range(k, degree + 1):
            matrix[power, k] = (-1) ** (power - k) * comb(degree, power) * comb(power, k)
    for _ in range(deriv):
        matrix = np.vstack([matrix[1:] * np.arange(1, degree + 1)[:, None], np.zeros(degree + 1)])
    return matrix


def bernstein(position: Array, degree: int, deriv: int = 0) -> Array:
    """All Bernstein polynomials of a degree, along a new last axis."""
    powers = np.empty((degree + 1, position.size))
    powers[0] = 1.0
    powers[1] = position.ravel()
    for power in range(2, degree + 1):
        np.multiply(powers[power - 1], powers[1], out=powers[power])
    return (powers.T @ _power_form(degree, deriv)).reshape(*position.shape, degree + 1)


class Rule:
    """A quadrature rule, with the Bernstein polynomials of one degree at its nodes."""

    def __init__(self, nodes: Array, degree: int) -> None:
        self.nodes = nodes
        legendre = np.polynomial.legendre.legvander(2 * nodes - 1, len(nodes) - 1)
        self.weights = np.linalg.inv(legendre)[0]
        self.values = bernstein(nodes, degree)
        self.slopes = bernstein(nodes, degree, 1)
        self.to_left_end = (-1.0) ** np.arange(len(nodes)) @ np.linalg.inv(legendre)
        """Extrapolates values at the nodes to 0."""


@cache
def gauss_legendre(count: int, degree: int) -> Rule:
    return Rule((np.polynomial.legendre.leggauss(count)[0] + 1) / 2, degree)


@cache
def gauss_radau(degree: int) -> Rule:
    """`degree` nodes, the last at 1. Collocation at them damps stiff components, as Radau IIA does."""
    series = np.zeros(degree + 1)
    series[-2:] = -1.0, 1.0
    nodes = (np.sort(np.polynomial.legendre.legroots(series).real) + 1) / 2
    nodes[-1] = 1.0
    return Rule(nodes, degree)


@cache
def left_end() -> Rule:
    """One node at 0, for straight lines. Collocation at it takes a step from the states at the start."""
    return Rule(np.zeros(1), 1)


@cache
def interpolation(degree: int) -> tuple[Array, Array]:
    """Chebyshev points with both ends, and the matrix from values there to Bernstein coefficients."""
    points = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
    matrix = np.linalg.inv(bernstein(points, degree))
    matrix[[0, -1]] = np.eye(degree + 1)[[0, -1]]
    return points, matrix

"""The times at which an expression jumps or bends whatever the states do.

A switch is a comparison, sign, abs, min or max. It acts where its argument, or the difference of its
two arguments, is zero. Between the switches inside it that difference is often a polynomial in t, as
in t - 5 or abs(t - 5) - 1, and then its roots are found exactly.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlpspline.equations.graph import NUMPY, Graph

_SWITCHES = frozenset({"lt", "le", "eq", "ne", "sign", "abs", "min", "max"})
_PIECEWISE_CONSTANT = frozenset({"lt", "le", "eq", "ne", "sign", "and", "or", "not", "number"})
_MAX_DEGREE = 4

Polynomial = Any  # An array of coefficients, highest power first; None for anything else.


def find_breaks(g: Graph, outputs: Sequence[int], p: Sequence[float]) -> tuple[float, ...]:
    """The sorted switching times. Some may depend on the parameters, as in step(t - lag)."""
    times: dict[int, frozenset[float]] = {}
    timed: set[int] = set()
    unknown: set[int] = set()
    for v in g.reachable(outputs):
        op, args, _ = g.nodes[v]
        times[v] = frozenset().union(*(times[a] for a in args))
        if op == "t" or timed.intersection(args):
            timed.add(v)
        if op in ("x", "u") or unknown.intersection(args):
            unknown.add(v)
        if op in _SWITCHES and v in timed and v not in unknown:
            with np.errstate(all="ignore"):
                times[v] |= _crossings(g, args, sorted(times[v]), p)
    return tuple(sorted(frozenset().union(*(times[v] for v in outputs))))


def _crossings(g: Graph, args: Sequence[int], inner: Sequence[float], p: Sequence[float]) -> set[float]:
    needed = g.reachable(args)
    found = set()
    for low, high in itertools.pairwise([-math.inf, *inner, math.inf]):
        if math.isfinite(high - low):
            inside = (low + high) / 2
        else:
            inside = low + abs(low) + 1 if low > -math.inf else high - abs(high) - 1 if inner else 0.0
        pieces: dict[int, Polynomial] = {}
        for v in needed:
            pieces[v] = _piece(g, v, [pieces[a] for a in g.nodes[v].args], inside, p)
        if any(pieces[a] is None for a in args):
            continue
        difference = np.polysub(pieces[args[0]], pieces[args[1]] if len(args) == 2 else [0.0])
        if np.isfinite(difference).all():
            roots = np.roots(difference)
            found |= {root + 0.0 for root in roots[roots.imag == 0].real.tolist() if low < root < high}
    return found


def _piece(g: Graph, v: int, args: Sequence[Polynomial], t: float, p: Sequence[float]) -> Polynomial:
    """The polynomial that node `v` equals around time `t`, from those of its operands."""
    op, _, value = g.nodes[v]
    if not args:
        return np.array([1.0, 0.0] if op == "t" else [p[value] if op == "p" else value])
    if op == "powi":
        return args[2]
    if any(a is None for a in args):
        return None
    now = [np.polyval(a, t) for a in args]
    if op in _PIECEWISE_CONSTANT or all(a.size == 1 for a in args):
        return np.array([NUMPY[op](*now)], dtype=float)
    match op:
        case "add":
            return np.polyadd(*args)
        case "sub":
            return np.polysub(*args)
        case "mul" if args[0].size + args[1].size - 2 <= _MAX_DEGREE:
            return np.convolve(args[0], args[1])
        case "div" if args[1].size == 1:
            return args[0] / args[1]
        case "neg":
            return -args[0]
        case "abs":
            return np.sign(now[0]) * args[0]
        case "min" | "max":
            return args[0] if (now[0] < now[1]) == (op == "min") else args[1]
        case "where":
            return args[1] if now[0] else args[2]
    return None

"""A graph as SymPy expressions, for questions about its form. No numbers are computed from them."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import sympy

from qlpspline.equations.graph import Graph


class Symbols(NamedTuple):
    """Real symbols with generated names, for time, the states, the parameters and the inputs."""

    t: Any
    x: tuple[Any, ...]
    p: tuple[Any, ...]
    u: tuple[Any, ...]


# The other operations have the same name in SymPy.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
    "powi": lambda base, exponent, product: base**exponent,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "log10": lambda a: sympy.log(a, 10),
    "log2": lambda a: sympy.log(a, 2),
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "lt": sympy.Lt,
    "le": sympy.Le,
    "eq": sympy.Eq,
    "ne": sympy.Ne,
    "and": sympy.And,
    "or": sympy.Or,
    "not": sympy.Not,
    "number": lambda test: sympy.Piecewise((1, test), (0, True)),
    "where": lambda test, a, b: sympy.Piecewise((a, test), (b, True)),
}


def make_symbols(d: int, q: int, m: int) -> Symbols:
    def family(letter: str, count: int) -> tuple[Any, ...]:
        return tuple(sympy.Symbol(f"{letter}{i}", real=True) for i in range(count))

    return Symbols(sympy.Symbol("t", real=True), family("x", d), family("p", q), family("u", m))


def to_sympy(g: Graph, outputs: Sequence[int], symbols: Symbols) -> tuple[Any, ...]:
    known: dict[int, Any] = {}
    for v in g.reachable(outputs):
        op, args, value = g.nodes[v]
        operands = [known[a] for a in args]
        if op == "const":
            known[v] = _number(value)
        elif not args:
            known[v] = symbols.t if op == "t" else getattr(symbols, op)[value]
        elif op == "pow" and operands[1].is_Rational and max(abs(operands[1].p), operands[1].q) > 1000:
            # SymPy would work out the 2^1000000000 in (2*x)^1000000000 to its last digit.
            known[v] = operands[0] ** sympy.Float(operands[1], 17)
        else:
            known[v] = (_OPERATIONS.get(op) or getattr(sympy, op))(*operands)
    return tuple(known[v] for v in outputs)


def _number(value: float) -> Any:
    """An exact number that rounds to `value`. With a Float, SymPy would split exp(t - 1900.0) in two."""
    if value == math.pi:
        return sympy.pi
    if not math.isfinite(value):
        return sympy.Float(value)
    simple = sympy.Rational(value).limit_denominator(1000)
    return simple if simple.p / simple.q == value and abs(value) < 1e15 else sympy.Rational(repr(value))

"""Any text, and any file, gives a result or the package's own error."""

import contextlib
import copy
import json
import os
import random

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from qlpspline.storage.document import checksum

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 1))
"""Raise it for a longer run."""
OWN = qp.InputError, qp.InputTypeError
ATOMS = [
    "x",
    "y",
    "t",
    "k",
    "u",
    "a",
    "dx/dt",
    "dy/dt",
    "0",
    "1",
    "2.5",
    "1e308",
    "1e-320",
    "pi",
    "`x`",
    "dt",
]
CALLS = ["exp", "log", "floor", "ceil", "sqrt", "abs", "step", "u", "x", "a", "total", "mod", "max", "ifelse"]
SIGNS = ["+", "-", "*", "/", "^", "%", "%%", "%/%", "<", ">=", "==", "&", "|"]
JUNK = ["(", ")", ",", "`", "'", "\\", "\0", "\n", "²", "é", "[", "=", "!", ".", "/dt", "__import__", " "]


def expression(rng, depth=0):
    kind = rng.random()
    if depth > 3 or kind < 0.3:
        return rng.choice(ATOMS)
    if kind < 0.55:
        name = rng.choice(CALLS)
        count = {"mod": 2, "max": 2, "ifelse": 3}.get(name, 1)
        return f"{name}({', '.join(expression(rng, depth + 1) for _ in range(count))})"
    return f"({expression(rng, depth + 1)} {rng.choice(SIGNS)} {expression(rng, depth + 1)})"


def text(rng):
    found = expression(rng)
    place = rng.randrange(len(found))
    return found if rng.random() < 0.9 else found[:place] + rng.choice(JUNK) + found[place + 1 :]


def test_texts():
    rng, data, built = (
        random.Random(0),
        {"time": np.arange(12.0), "z": np.arange(12.0) ** 0.5, "u": np.arange(12) % 3},
        0,
    )
    for _ in range(600 * ROUNDS):
        with contextlib.suppress(*OWN):
            ode = qp.ODE({"x": text(rng), "y": "x"}, inputs=["u"], define={"a": text(rng)})
            events = [qp.Event(text(rng), add={"x": text(rng)})] * (rng.random() < 0.3)
            qp.QLPSpline(ode, data, observe={"z": f"x + {text(rng)}"}, events=events)
            built += 1
    assert built > 30


def test_texts_of_pdes():
    rng, built = random.Random(1), 0
    data = {"time": np.arange(12.0), "s": np.arange(12) % 3 / 2, "z": np.arange(12.0), "u": np.arange(12) % 3}
    calls = ["ds", "dss", "laplace", "div", "grad", "mean", "at", "", "", ""]

    def moved():
        return f"{rng.choice(calls)}({rng.choice(calls)}({rng.choice(['x', 'k*x', 's*x', text(rng)])}))"

    for _ in range(300 * ROUNDS):
        with contextlib.suppress(*OWN):
            boundary = {"s=0": f"{moved()} = {rng.choice(ATOMS)}"} if rng.random() < 0.5 else {}
            pde = qp.PDE({"x": f"dss(x) + {moved()}"}, space={"s": (0, 1)}, boundary=boundary, inputs=["u"])
            qp.QLPSpline(pde, data, initial={"x": rng.choice(ATOMS)}, observe={"z": f"x + {moved()}"})
            built += 1
    assert built > 5


def places(node, path=()):
    yield path
    items = node.items() if isinstance(node, dict) else enumerate(node[:2]) if isinstance(node, list) else ()
    for key, item in items:
        yield from places(item, (*path, key))


@pytest.mark.filterwarnings("ignore")
def test_files(tmp_path):
    ode = qp.ODE({"x": "u*(t > lag) - loss"}, inputs=["u"], define={"loss": "k*x"})
    events = [qp.Event(3, add={"x": "x/2"}), pd.DataFrame({"time": [5.0], "x": [1.0], "duration": [1.0]})]
    data = {"time": np.arange(9.0), "out": [np.nan, 0, 0.1, 0.4, 0.9, 1, 1.2, 1.4, 1.2]}
    model = qp.QLPSpline(
        ode,
        data,
        inputs={"u": 1},
        events=events,
        initial=qp.SteadyState({"u": 0}),
        observe={"out": "total(loss)"},
    )
    model.fit({"lag": 1.5, "k": 0.3}, n_starts=1, maxiter=3).save(path := tmp_path / "fit.json")
    saved, rng, refused = json.loads(path.read_text()), random.Random(0), 0
    paths = [own for own in places(saved) if len(own) > 1]
    values = [None, True, -1, 0, 10**30, 1e308, "", "x", "inf", "t % 1e-9", [], [[]], [1, 2], {}, {"x": "x"}]
    for _ in range(250 * ROUNDS):
        node = document = copy.deepcopy(saved)
        *parents, last = rng.choice(paths)
        for key in parents:
            node = node[key]
        node[last] = rng.choice(values)
        path.write_text(json.dumps(document | {"sha256": checksum(document)}))
        try:
            qp.load(path)
        except OWN:
            refused += 1
    assert 100 < refused < 250 * ROUNDS


def test_texts_with_delays_levels_and_steps():
    """What is accepted is also solved, since a wrong graph may only fail then."""
    rng, solved, inputs = random.Random(2), 0, {"u": qp.Input([-9, 0, 1, 3], [1, 0, 2, 1])}
    delays = [
        "t - 1",
        "t - k",
        "t",
        "-k + t",
        "t - 1 - k",
        "t - 0",
        "t + 1",
        "t - u",
        "2*t",
        "t - x",
        "t - a",
    ]

    def part():
        earlier = f"{rng.choice(['x', 'y', 'a'])}({rng.choice(delays)})"
        return rng.choice([earlier, f"sign({text(rng)})", f"{earlier} * {text(rng)}", text(rng)])

    for _ in range(400 * ROUNDS):
        with contextlib.suppress(*OWN):
            kind = rng.choice([qp.ODE, qp.ODE, qp.Map])
            rule = kind({"x": f"tanh({part()})", "y": "-x"}, inputs=["u"], define={"a": part()})
            test = f"{rng.choice(ATOMS)} {rng.choice(['<', '>=', '=='])} {text(rng)}"
            events = [qp.Event(when=test, add={"y": rng.choice(ATOMS)})] * (rng.random() < 0.3)
            given = {"events": events, "history": {"x": rng.choice(ATOMS)} if rng.random() < 0.2 else None}
            qp.QLPSpline(rule, {"time": range(9), "x": range(9)}, inputs=inputs, **given)
            found = rule.simulate(range(3), [0.3, 1], {"k": 0.6, "dt": 1, "dx": 1}, inputs, **given)
            assert np.isfinite(found).all(axis=None)
            solved += 1
    assert solved > 30

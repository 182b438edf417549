import math
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from qlpspline import ODE, Input
from qlpspline._errors import InputError, InputTypeError
from qlpspline.api.facade import unwrap

DECAY = ODE({"x": "-k*x"})
TANK = ODE({"x": "u"}, inputs=["u"])


def test_names_repr_and_pickle():
    equations = {"S": "-beta*S*I/N + rain", "I": "beta*S*I/N - gamma*I*cos(pi*t)"}
    ode = ODE(equations, inputs="rain")
    for each in (ode, pickle.loads(pickle.dumps(ode)), eval(repr(ode))):
        assert (each.states, each.params, each.inputs) == (("S", "I"), ("beta", "N", "gamma"), ("rain",))
        assert each.equations == equations
        assert unwrap(each).function.pointwise(1.0, [2.0, 3.0], [4.0, 6.0, 1.0], [1.0]) == [-3, 7]
    function = ODE.from_function(lambda t, x, p: -p[0] * x[0], states=["x"], params=["k"])
    assert function.equations is None
    assert repr(function) == "ODE.from_function(..., states=['x'], params=['k'])"


def test_params_set_the_order_and_can_claim_pi():
    assert unwrap(ODE({"x": "a - pi*x"}, params=["pi", "a"])).function.pointwise(
        0.0, [1.0], [2.0, 7.0], []
    ) == [5]
    assert unwrap(ODE({"pi": "-pi"})).function.pointwise(0.0, [2.0], [], []) == [-2]


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ({"x": "-betta*x"}, {"params": ["beta"]}, r"equations\['x'\].*Did you mean 'beta'"),
        ({"x": "-k*x"}, {"params": ["k", "k"]}, "twice in params"),
        ({"x": "-k*x"}, {"params": ["k", "x"]}, "both states and params"),
        ({"x": "-k*x"}, {"params": {"k"}}, "in order"),
        ({"t": "1"}, {}, "'t' is time"),
        ({"dx/dt": "-k*x"}, {}, "not a name"),
        ({1: "2"}, {}, "not a name"),
        ({"x": math.sin}, {}, "from_function"),
        (["-k*x"], {}, "mapping"),
        ({}, {}, "at least one state"),
        ({f"x{i}": "1" for i in range(1001)}, {}, "limit is 1,000"),
    ],
)
def test_bad_models(equations, options, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        ODE(equations, **options)


def test_building_a_model_imports_no_pandas():
    code = (
        "import sys; from qlpspline import ODE; from qlpspline.api.facade import unwrap;"
        "unwrap(ODE({'x': '-k*x'})).function.jet(0, [1], [1], []); print({'pandas'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("times", [[0, 0, 1, 2.5, 2.5, 9], [3], [3, 3], [5, 4, 4, 0], 1.7e9 + np.arange(4)])
@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_decay_on_any_times_and_scale(times, size):
    result = DECAY.simulate(times, [size], [0.8])
    assert result.index.name == "time"
    assert list(result.index) == list(times)
    assert_allclose(result["x"], size * np.exp(-0.8 * (np.array(times) - times[0])), rtol=1e-8)


@pytest.mark.parametrize(
    "params", [{"k": 2, "rho": 1}, pd.Series({"rho": 1, "k": 2}), pd.Series([2]), (2,), np.array([2]), 2]
)
def test_values_by_name_or_in_order(params):
    assert DECAY.simulate([0, 1], {"x": 1}, params)["x"].iloc[-1] == pytest.approx(math.exp(-2))


@pytest.mark.parametrize(
    "ode",
    [
        ODE({"x": "-a*x", "y": "a*x - b*y"}),
        ODE.from_function(
            lambda t, x, p: [-p[0] * float(x[0]), p[0] * x[0] - p[1] * x[1]],
            states=["x", "y"],
            params=["a", "b"],
        ),
    ],
)
def test_stiff_system_with_a_tiny_state(ode):
    times = np.linspace(0, 5, 6)
    expected = [expm(np.array([[-1, 0], [1, -1e9]]) * t)[:, 0] for t in times]
    assert_allclose(ode.simulate(times, [1, 0], [1, 1e9]), expected, rtol=1e-6)


def test_a_small_solution_from_zero():
    times = np.linspace(0, 20, 5)
    result = ODE({"x": "1e-18*cos(t)"}).simulate(times, [0], [])
    assert_allclose(result["x"], 1e-18 * np.sin(times), rtol=1e-7)


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_short_pulses_are_not_missed(start):
    times, on, off = start + np.array([0, 1000]), start + 500, start + 500 + 2**-10
    results = [
        TANK.simulate(times, [0], [], {"u": Input([start, on, off], [0, 1024, 0], "step")}),
        TANK.simulate(times, [0], [], {"u": Input([on - 1, on, on + 1], [0, 1, 0])}),
        ODE({"x": f"1024*(t > {on} & t <= {off})"}).simulate(times, [0], []),
        ODE({"x": "1024*(step(t - on) - step(t - off))"}).simulate(times, [0], [on, off]),
        -TANK.simulate(times[::-1], [0], [], {"u": Input([start, on, off], [0, 1024, 0], "step")}),
    ]
    assert_allclose([result["x"].iloc[-1] for result in results], 1, rtol=1e-6)


def test_functions_of_time_and_constants_as_inputs():
    pulse = TANK.simulate([0, 100], [0], [], {"u": lambda t: 1.0 if 50 < t < 51 else 0.0})
    assert pulse["x"].iloc[-1] == pytest.approx(1, rel=1e-7)
    assert TANK.simulate([0, 3], [1], [], {"u": 2})["x"].iloc[-1] == pytest.approx(7)


def test_time_in_the_text_at_a_large_offset():
    times = np.linspace(0, 10, 4)
    result = ODE({"x": "cos(t - 1.7e9)"}).simulate(1.7e9 + times, [0], [])
    assert_allclose(result["x"], np.sin(times), atol=1e-5)


def test_a_state_may_reach_the_edge_of_its_domain():
    result = ODE({"x": "-sqrt(x)"}).simulate([0, 1, 3], [1], [])
    assert_allclose(result["x"], [1, 0.25, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2", r"blows? up.* time (1|0\.9999)|time (1|0\.9999).*blows? up"),
        ("log(x - 2)", "derivative of 'x' is not finite at time"),
        ("-sign(x)", "sticks to a level at time 1"),
    ],
)
def test_failures_say_where(text, message):
    with pytest.raises(InputError, match=message):
        ODE({"x": text}).simulate([0, 2], [1], [])


@pytest.mark.parametrize(
    ("ode", "arguments", "message"),
    [
        (DECAY, ([0, 2, 1], [1], [1]), r"times\[2\] = 1 is out of order"),
        (DECAY, ([0, np.nan], [1], [1]), r"times\[1\] is nan"),
        (DECAY, ([], [1], [1]), "at least one time"),
        (DECAY, (pd.date_range("2020", periods=2), [1], [1]), "must be numbers"),
        (DECAY, ([0, 1], {"X": 1}, [1]), "no value for 'x'. Is 'X' meant"),
        (DECAY, ([0, 1], [1], [1, 2]), "params has 2 values, and the model needs 1: k"),
        (DECAY, ([0, 1], [np.nan], [1]), r"initial\['x'\] is nan"),
        (DECAY, ([0, 1], [1], {"k": "fast"}), r"params\['k'\] is 'fast'"),
        (TANK, ([0, 1], [1], []), "nothing for 'u'"),
        (TANK, ([0, 1], [1], [], {"U": 1}), "Did you mean 'u'"),
    ],
)
def test_bad_arguments_of_simulate(ode, arguments, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        ode.simulate(*arguments)


def test_only_an_overshoot_is_taken_for_zero():
    tanks = ODE({"x": "-sqrt(x)", "y": "-sqrt(y)", "v": "-1", "w": "v"})
    result = tanks.simulate([0, 3], [1, 1, 1, 0], [])
    np.testing.assert_allclose(result.iloc[-1], [0, 0, -2, -1.5], atol=1e-8)
    with pytest.raises(InputError, match="'y' is not finite"):
        ODE({"x": "-1", "y": "sqrt(x)"}).simulate([0, 3], [1, 0], [])

"""A system of first-order ODEs with named states, parameters and inputs."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qlpspline._errors import InputError, InputTypeError, unknown_name
from qlpspline.core.function import Array
from qlpspline.equations.expressions import SymbolicFunction, compile_text, names_in
from qlpspline.equations.inputs import Forcing, as_forcing
from qlpspline.equations.parser import NAME, as_text

if TYPE_CHECKING:
    import pandas as pd

    from qlpspline.equations.numeric import NumericFunction

MAX_STATES = 1_000
MAX_PARAMS = 10_000
MAX_TOTAL_LENGTH = 1_000_000


class ODE:
    """A system of first-order ordinary differential equations, x′ = f(t, x, p, u).

    Parameters
    ----------
    equations : mapping
        The right-hand side of each state, as text. `t` is time. Every name that is not a state or an
        input is a parameter.
    params : sequence of str, optional
        The parameters in order; any other name is then an error. By default, the order of first appearance.
    inputs : sequence of str
        The names of known functions of time.

    Examples
    --------
    >>> ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"}).params
    ('beta', 'zeta', 'delta', 'eta')
    """

    _function: "SymbolicFunction | NumericFunction"
    _equations: dict[str, str] | None

    def __init__(
        self, equations: Mapping[str, str], *, params: Iterable[str] | None = None, inputs: Iterable[str] = ()
    ) -> None:
        if not isinstance(equations, Mapping):
            raise InputTypeError(
                f'equations must be a mapping such as {{"x": "-k*x"}}, not a {type(equations).__name__}. '
                "For a model written as a Python function, use ODE.from_function."
            )
        states, inputs = _names(list(equations), "states", MAX_STATES), _names(inputs, "inputs", MAX_PARAMS)
        texts = {state: as_text(equations[state], f"equations[{state!r}]") for state in states}
        _check_texts(texts)
        if params is None:
            found = (name for state in states for name in names_in(texts[state], f"equations[{state!r}]"))
            taken = {*states, *inputs}
            params = [name for name in dict.fromkeys(found) if name not in taken]
        self._set_names(states, params, inputs)
        if "t" in (*states, *self._params, *inputs):
            raise InputError("'t' is time, so it cannot be a state, parameter or input. Rename that one.")
        self._equations = texts
        self._function = compile_text(
            texts, states=states, params=self._params, inputs=inputs, where="equations"
        )

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        *,
        states: Iterable[str],
        params: Iterable[str],
        inputs: Iterable[str] = (),
    ) -> "ODE":
        """The system whose derivatives `f(t, x, p)` returns, or `f(t, x, p, u)` if it has inputs.

        `x`, `p` and `u` are arrays in the order of `states`, `params` and `inputs`. `f` may work on single
        numbers only, as for `solve_ivp`; derivatives are worked out automatically.

        `f` must depend on its arguments alone. Any other value it reads may be taken once, now, or at
        every call, so build a new ODE after changing one.
        """
        from qlpspline.equations.tracing import model_function

        ode = cls.__new__(cls)
        ode._set_names(states, params, inputs)
        ode._equations = None
        ode._function = model_function(f, len(ode.states), len(ode.params), len(ode.inputs))
        return ode

    def _set_names(self, states: Iterable[str], params: Iterable[str], inputs: Iterable[str]) -> None:
        self._states = _names(states, "states", MAX_STATES)
        self._params = _names(params, "params", MAX_PARAMS)
        self._inputs = _names(inputs, "inputs", MAX_PARAMS)
        if not self._states:
            raise InputError("An ODE needs at least one state, and none was given.")
        seen: dict[str, str] = {}
        for role, names in (("states", self._states), ("params", self._params), ("inputs", self._inputs)):
            for name in names:
                if name in seen:
                    places = f"twice in {role}" if seen[name] == role else f"in both {seen[name]} and {role}"
                    raise InputError(f"{name!r} is {places}. Remove or rename one.")
                seen[name] = role

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return self._states

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return self._params

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in order."""
        return self._inputs

    @property
    def equations(self) -> dict[str, str] | None:
        """The text of each right-hand side, or None for a model given as a function."""
        return None if self._equations is None else dict(self._equations)

    def simulate(
        self, times: ArrayLike, initial: Any, params: Any, inputs: Mapping[str, Any] | None = None
    ) -> "pd.DataFrame":
        """Solve the system from `initial` at `times[0]`.

        Parameters
        ----------
        times : array_like
            Numbers in increasing order, or decreasing to solve backward. They may repeat.
        initial, params : mapping, Series or sequence
            A value for each state and parameter, by name or in order. Further names are ignored.
        inputs : mapping, optional
            An `Input`, a number or a function of time for each input.

        Returns
        -------
        DataFrame
            Indexed by time, with a column per state.
        """
        import pandas as pd

        from qlpspline.equations.simulation import solve

        grid = _times(times)
        x0, p = _numbers(initial, self._states, "initial"), _numbers(params, self._params, "params")
        path = solve(self._function, grid, x0, p, _forcings(inputs, self._inputs), self._states)
        return pd.DataFrame(path, index=pd.Index(grid, name="time"), columns=list(self._states))

    def __repr__(self) -> str:
        names = f"params={list(self._params)}" + (f", inputs={list(self._inputs)}" if self._inputs else "")
        if self._equations is None:
            return f"ODE.from_function(..., states={list(self._states)}, {names})"
        if len(line := f"ODE({self._equations}, {names})") <= 88:
            return line
        rows = "".join(f"    {state!r}: {text!r},\n" for state, text in self._equations.items())
        return f"ODE({{\n{rows}}}, {names})"


def _names(given: Any, role: str, limit: int) -> tuple[str, ...]:
    if isinstance(given, str):
        given = [given]
    if isinstance(given, set | frozenset) or not isinstance(given, Iterable):
        raise InputTypeError(f"{role} must be a list of names in order, not a {type(given).__name__}.")
    names = tuple(given)
    if len(names) > limit:
        raise InputError(f"There are {len(names):,} {role}, and the limit is {limit:,}. Use a smaller model.")
    for name in names:
        if not isinstance(name, str):
            raise InputTypeError(f"{role}: {name!r} is not a name. Give each name as text.")
        if not name.strip():
            raise InputError(f"{role}: a name is empty. Give each one a name.")
    return tuple(map(str, names))


def _check_texts(texts: Mapping[str, str]) -> None:
    length = sum(map(len, texts.values()))
    if length > MAX_TOTAL_LENGTH:
        raise InputError(
            f"The equations have {length:,} characters in all, and the limit is {MAX_TOTAL_LENGTH:,}. "
            "Shorten them, or use ODE.from_function."
        )
    # With a key such as "x'" or "dx/dt", the x in the text would silently become a parameter.
    for state in texts:
        if not NAME.fullmatch(state) and not any(f"`{state}`" in text for text in texts.values()):
            raise InputError(
                f"equations: the key {state!r} is not a name. Use the state's own name, as in "
                '{"x": "-k*x"}, or write an unusual name between backticks in the text.'
            )


def _times(times: Any) -> Array:
    try:
        given = np.atleast_1d(np.asarray(times))
        grid = None if given.dtype.kind in "cmM" else given.astype(float)
    except (TypeError, ValueError):
        grid = None
    if grid is None:
        raise InputTypeError("times must be numbers. Convert dates to the unit that the rates are per.")
    if grid.ndim != 1 or not grid.size:
        raise InputError(f"times has shape {grid.shape}. Give one flat sequence of at least one time.")
    if not np.isfinite(grid).all():
        i = np.flatnonzero(~np.isfinite(grid))[0]
        raise InputError(f"times[{i}] is {grid[i]}. Remove it.")
    wrong_way = np.flatnonzero(np.diff(grid) * (1 if grid[-1] >= grid[0] else -1) < 0)
    if wrong_way.size:
        i = wrong_way[0] + 1
        raise InputError(
            f"times[{i}] = {grid[i]:.12g} is out of order. Sort the times, with the start first."
        )
    return grid


def _numbers(given: Any, names: Sequence[str], where: str) -> list[float]:
    """A finite number for each name, from a mapping, a Series or a sequence."""
    if given is None:
        given = {}
    labelled = hasattr(given, "keys")
    if isinstance(given, Mapping) or (labelled and any(isinstance(key, str) for key in list(given.keys()))):
        keys = list(given.keys())
        for name in names:
            if name not in keys:
                spare = {str(key).strip().casefold(): key for key in keys if key not in names}
                nearest = difflib.get_close_matches(name.casefold(), spare, n=1)
                hint = f"Is {spare[nearest[0]]!r} meant for it?" if nearest else "Add one."
                raise InputError(f"{where} has no value for {name!r}. {hint}")
        values = [given[name] for name in names]
    elif isinstance(given, Set):
        raise InputTypeError(f"{where} is a set, which has no order. Give a mapping or a list.")
    else:
        values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if len(values) != len(names):
            wanted = ", ".join(names[:20]) or "none"
            raise InputError(f"{where} has {len(values)} values, and the model needs {len(names)}: {wanted}.")
    return [_number(value, f"{where}[{name!r}]") for name, value in zip(names, values, strict=True)]


def _number(value: Any, where: str) -> float:
    try:
        number = None if np.ndim(value) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError):
        number = None
    if number is None:
        raise InputTypeError(f"{where} is {value!r}. Give one real number.")
    if not math.isfinite(number):
        raise InputError(f"{where} is {number}. Give a finite number.")
    return number


def _forcings(given: Mapping[str, Any] | None, names: Sequence[str]) -> list[Forcing]:
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise InputTypeError(f"inputs must be a mapping from name to Input, not a {type(given).__name__}.")
    for name in given:
        if name not in names:
            raise unknown_name(name, "input", names, "inputs")
    for name in names:
        if name not in given:
            raise InputError(
                f"inputs has nothing for {name!r}. Give an Input, a number or a function of time."
            )
    return [as_forcing(given[name], name) for name in names]

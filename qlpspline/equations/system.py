"""A system of first-order ODEs with named states, parameters and inputs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qlpspline._errors import InputError, InputTypeError
from qlpspline.core.function import VectorFunction
from qlpspline.equations.expressions import compile_text, new_names
from qlpspline.equations.parser import NAME, as_text
from qlpspline.equations.tracing import model_function

Names = tuple[str, ...]
MAX_STATES = 1_000
MAX_PARAMS = 10_000
MAX_TOTAL_LENGTH = 1_000_000


@dataclass(frozen=True, eq=False)
class System:
    """x′ = f(t, x, p, u). `equations` is the text of each right-hand side, or None for a Python function."""

    states: tuple[str, ...]
    params: tuple[str, ...]
    inputs: tuple[str, ...]
    equations: dict[str, str] | None
    function: VectorFunction


def system_from_text(equations: Any, params: Iterable[str] | None, inputs: Iterable[str]) -> System:
    if not isinstance(equations, Mapping):
        raise InputTypeError(
            f'equations must be a mapping such as {{"x": "-k*x"}}, not a {type(equations).__name__}. '
            "For a model written as a Python function, use ODE.from_function."
        )
    states, inputs = _names(list(equations), "states", MAX_STATES), _names(inputs, "inputs", MAX_PARAMS)
    texts = {state: as_text(equations[state], f"equations[{state!r}]") for state in states}
    _check_texts(texts)
    if params is None:
        params = new_names(texts, states + inputs, "equations")
    states, params, inputs = read_names(states, params, inputs)
    if "t" in states + params + inputs:
        raise InputError("'t' is time, so it cannot be a state, parameter or input. Rename that one.")
    function = compile_text(texts, states=states, params=params, inputs=inputs, where="equations")
    return System(states, params, inputs, texts, function)


def system_from_function(f: Callable[..., Any], states: Any, params: Any, inputs: Any) -> System:
    names = read_names(states, params, inputs)
    return System(*names, None, model_function(f, *map(len, names)))


def read_names(states: Any, params: Any, inputs: Any) -> tuple[Names, Names, Names]:
    states = _names(states, "states", MAX_STATES)
    params, inputs = _names(params, "params", MAX_PARAMS), _names(inputs, "inputs", MAX_PARAMS)
    if not states:
        raise InputError("An ODE needs at least one state, and none was given.")
    seen: dict[str, str] = {}
    for role, names in (("states", states), ("params", params), ("inputs", inputs)):
        for name in names:
            if name in seen:
                places = f"twice in {role}" if seen[name] == role else f"in both {seen[name]} and {role}"
                raise InputError(f"{name!r} is {places}. Remove or rename one.")
            seen[name] = role
    return states, params, inputs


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

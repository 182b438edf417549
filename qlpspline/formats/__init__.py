"""Models in the formats of systems biology, translated into the public interface."""

import os
from typing import NamedTuple

import pandas as pd

from qlpspline._errors import missing_extra
from qlpspline._paths import local_file
from qlpspline.api.ode import ODE
from qlpspline.equations.events import Event
from qlpspline.formats.problem import PEtabProblem


class SBMLModel(NamedTuple):
    """What `read_sbml` returns. The parts go to `ODE.simulate` and `QLPSpline` as they are."""

    ode: ODE
    initial: dict[str, float | str]
    """Text where the file gives a value in terms of parameters."""
    params: pd.Series
    """The file's values, the sizes of compartments included."""
    events: list[Event]


def read_sbml(path: str | os.PathLike[str]) -> SBMLModel:
    """Read an SBML file, for its `ode`, `initial`, `params` and `events`.

    What cannot be translated, such as a delay or an algebraic rule, is refused by name. This needs the
    extra `petab`.
    """
    with missing_extra("read_sbml", "petab"):
        from qlpspline.formats.sbml import read_network

    network = read_network(local_file(path, "read_sbml"))
    ode, initial = network.ode(), network.initial()
    used = network.parameters_in([*initial.values(), *network.texts()])
    return SBMLModel(ode, initial, pd.Series(network.values_of(used), dtype=float), network.events())


def read_petab(path: str | os.PathLike[str]) -> PEtabProblem:
    """Read a PEtab problem of version 1, from its YAML file or from the folder that holds it.

    Fit it with `problem.model.fit(problem.nominal)`. What cannot be translated is refused by name. This needs
    the extra `petab`.
    """
    with missing_extra("read_petab", "petab"):
        from qlpspline.formats.petab.translation import translate

    return translate(path)

"""From each older format to the next, so that the readers need know only the newest."""

from collections.abc import Callable

from qlpspline.storage.values import Json, floats, write


def _add_starts(document: Json) -> Json:
    return document | {"fit": document["fit"] | {"starts": []}}


def _add_drift_and_likelihoods(document: Json) -> Json:
    sigma = write(floats(document["fit"], "precision", -1) ** -0.5)
    return document | {
        "ode": document["ode"] | {"define": []},
        "data": document["data"] | {"remarks": [], "doses": None, "idle": None, "limits": None},
        "fit": document["fit"] | {"marginal": None, "population": None, "drift_pvalue": None, "sigma": sigma},
    }


_FROM_VERSION: dict[int, Callable[[Json], Json]] = {1: _add_starts, 2: _add_drift_and_likelihoods}


def migrated(document: Json) -> Json:
    while migration := _FROM_VERSION.get(document["version"]):
        document = migration(document) | {"version": document["version"] + 1}
    return document

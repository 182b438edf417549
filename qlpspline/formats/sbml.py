"""An SBML file as a `Network`.

A species' name stands for its concentration, unless it has only substance units. A reaction's rate is an
amount per time, so it is divided by the size of the compartment. Where that size changes, the state is the
amount.
"""

import math
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import libsbml

from qlpspline._errors import InputError, QLPSplineWarning
from qlpspline.formats.mathml import MathML
from qlpspline.formats.network import Network, Timed
from qlpspline.formats.text import literal, names_in, own_name, spelled, unsupported

_DRAWING_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
"""They do not change what a model does."""
_UNREADABLE = (libsbml.LIBSBML_CAT_XML, libsbml.LIBSBML_CAT_SYSTEM)
_TRIGGERS = {"geq": (0, True), "gt": (0, False), "leq": (1, True), "lt": (1, False)}
"""The side on which the time must stand, and whether the instant itself counts."""


def read_network(path: Path) -> Network:
    document = libsbml.readSBMLFromFile(str(path))
    _check_document(document, path.name)
    return _Reader(document.getModel()).network


def _check_document(document: Any, name: str) -> None:
    errors = [
        each
        for each in map(document.getError, range(document.getNumErrors()))
        if each.isError() or each.isFatal()
    ]
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        if (package := plugin.getPackageName()) not in _DRAWING_PACKAGES and _uses(document, package):
            raise unsupported(name, f"the SBML package {package!r}")
    # Others concern units, annotations and the like.
    for error in errors:
        is_lost = error.getErrorId() in (libsbml.RequiredPackagePresent, libsbml.UnrecognizedElement)
        if is_lost or error.getCategory() in (*_UNREADABLE, libsbml.LIBSBML_CAT_MATHML_CONSISTENCY):
            raise InputError(
                f"{name}, line {error.getLine()}, cannot be read as SBML: {error.getShortMessage()}."
            )
    if document.getModel() is None:
        raise InputError(f"{name} holds no SBML model.")
    if document.getModel().getNumConstraints():
        warnings.warn(f"{name} has constraints, and they are not checked.", QLPSplineWarning, stacklevel=4)


def _uses(document: Any, package: str) -> bool:
    """Some programs declare the package for submodels in every file."""
    if package == "comp" and document.getModel() is not None:
        return bool(document.getModel().getPlugin(package).getNumSubmodels())
    return bool(document.getPackageRequired(package))


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model, self.network = model, Network()
        references = [
            each for r in model.getListOfReactions() for each, _ in _references(r) if each.isSetId()
        ]
        named = [*model.getListOfSpecies(), *model.getListOfCompartments(), *model.getListOfParameters()]
        self._math = MathML(
            model, {each.getId() for each in (*named, *references, *model.getListOfReactions())}
        )
        values = {each.getId(): _value(each) for each in model.getListOfParameters()}
        values |= {
            each.getId(): each.getSize() if each.isSetSize() else math.nan
            for each in model.getListOfCompartments()
        }
        values |= {
            reference.getId(): reference.getStoichiometry()
            for reference in references
            if model.getLevel() > 2
        }
        self.network.values = {own_name(name): value for name, value in values.items()}
        self._read_rules()
        for event in model.getListOfEvents():
            self._read_event(event)
        flows = self._read_reactions()
        changing = {*self.network.rates, *self._changing_rules()}
        for species in model.getListOfSpecies():
            self._read_species(species, flows[species.getId()], changing)
        self._settle_starts()

    def _read_rules(self) -> None:
        for rule in self._model.getListOfRules():
            if rule.isAlgebraic():
                raise unsupported("The model", "an algebraic rule")
            texts = self.network.rates if rule.isRate() else self.network.rules
            texts[own_name(rule.getVariable())] = self._math.text(
                rule.getMath(), f"The rule for {rule.getVariable()!r}"
            )
        for assignment in self._model.getListOfInitialAssignments():
            where = f"The initial assignment to {assignment.getSymbol()!r}"
            self.network.starts[own_name(assignment.getSymbol())] = self._math.text(
                assignment.getMath(), where
            )

    def _changing_rules(self) -> set[str]:
        """The rules that use the time, a species or a state, even through other rules."""
        network = self.network
        found = {"t", *network.rates, *(own_name(each.getId()) for each in self._model.getListOfSpecies())}
        while new := {
            n for n, text in network.rules.items() if n not in found and found.intersection(names_in(text))
        }:
            found |= new
        return found

    def _read_event(self, event: Any) -> None:
        where, network = f"The event {event.getId()!r}" if event.isSetId() else "An event", self.network
        for is_present, what in ((event.isSetDelay(), "a delay"), (event.isSetPriority(), "a priority")):
            if is_present:
                raise unsupported(where, what)
        trigger = event.getTrigger()
        node = trigger and trigger.getMath()
        self._math.text(node, where)
        sides = [self._math.text(node.getChild(k), where) for k in range(node.getNumChildren())]
        side, inclusive = _TRIGGERS.get(node.getName(), (0, None))
        changing = self._changing_rules()
        if changing.intersection(
            name for text in sides for name in names_in(text) if network.rules.get(name, name) != "t"
        ):
            raise InputError(
                f"{where} is set off by a state, which qlpspline cannot fit. Only a time can set one off."
            )
        if (
            inclusive is None
            or len(sides) != 2
            or network.rules.get(sides[side], sides[side]) != "t"
            or changing.intersection(names_in(sides[1 - side]))
        ):
            raise unsupported(where, "a trigger of another form than time >= a given time")
        assignments = {
            own_name(each.getVariable()): self._math.text(each.getMath(), where)
            for each in event.getListOfEventAssignments()
        }
        if assignments:
            network.timed.append(
                Timed(sides[1 - side], inclusive, not trigger.getInitialValue(), assignments)
            )
        network.rates |= {
            name: "0" for name in assignments if name in network.values and name not in network.rates
        }

    def _read_reactions(self) -> dict[str, list[str]]:
        """What each adds to the amount of each species."""
        flows, network = defaultdict(list), self.network
        for reaction in self._model.getListOfReactions():
            name, law = own_name(reaction.getId()), reaction.getKineticLaw()
            where = f"The reaction {reaction.getId()!r}"
            if reaction.isSetFast() and reaction.getFast():
                raise unsupported(where, "the attribute fast")
            local = {each.getId(): each for each in (law.getListOfParameters() if law else ())}
            network.values |= {f"{name}.{k}": _value(each) for k, each in local.items()}
            network.rules[name] = self._math.text(
                law and law.getMath(), where, {k: f"{name}.{k}" for k in local}
            )
            for reference, sign in _references(reaction):
                count = self._stoichiometry(reference, where)
                flow = name if count == "1" else spelled("times", [count, name], where)
                flows[reference.getSpecies()].append(flow if sign > 0 else spelled("minus", [flow], where))
        return flows

    def _stoichiometry(self, reference: Any, where: str) -> str:
        if reference.isSetStoichiometryMath():
            return self._math.text(reference.getStoichiometryMath().getMath(), where)
        if reference.isSetId() and self._model.getLevel() > 2:
            return own_name(reference.getId())
        # Level 3 has no default, but files leave out a one.
        return literal(reference.getStoichiometry(), where) if reference.isSetStoichiometry() else "1"

    def _read_species(self, species: Any, flows: list[str], changing: set[str]) -> None:
        name, size, network = own_name(species.getId()), own_name(species.getCompartment()), self.network
        where = f"The species {species.getId()!r}"
        compartment = self._model.getCompartment(species.getCompartment())
        if compartment is None:
            raise InputError(f"{where} is in {species.getCompartment()!r}, which the model does not define.")
        if name in network.rules:
            return
        is_amount = species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
        if name not in network.starts and species.isSetInitialAmount():
            amount = literal(species.getInitialAmount(), where)
            network.starts[name] = amount if is_amount or amount == "0" else f"{amount}/{size}"
        elif name not in network.starts and species.isSetInitialConcentration():
            level = literal(species.getInitialConcentration(), where)
            network.starts[name] = f"{level}*{size}" if is_amount and level != "0" else level
        if name in network.rates:
            return
        rate = spelled("plus", [] if species.getBoundaryCondition() else flows, where)
        if factor := species.getConversionFactor() or self._model.getConversionFactor():
            rate = spelled("times", [own_name(factor), rate], where)
        if is_amount or size not in changing:
            network.rates[name] = rate if is_amount or rate == "0" else spelled("divide", [rate, size], where)
            return
        amount = f"{name}.amount"
        network.amounts[name] = amount, size
        network.rates[amount], network.starts[amount] = rate, f"{name}*{size}"
        network.rules[name] = f"{amount}/{size}"

    def _settle_starts(self) -> None:
        """Leave in `values` only the constants that nothing else sets."""
        network = self.network
        for name in (name for name in (*network.rates, *network.amounts) if name not in network.starts):
            # One without a value gets a parameter without a value, which a PEtab table may yet replace.
            if math.isfinite(value := network.values.get(name, math.nan)):
                network.starts[name] = literal(value, name)
            else:
                network.starts[name], network.values[f"{name}.initial"] = f"{name}.initial", math.nan
        network.values = {
            k: v for k, v in network.values.items() if k not in network.starts and k not in network.rules
        }
        network.timed = [
            each._replace(assignments=network.assigned(each.assignments)) for each in network.timed
        ]
        if not network.rates:
            raise InputError("The model has no species and no rate rules, so there is no ODE.")
        if any(network.is_state(name) for each in network.timed for name in names_in(each.time)):
            raise unsupported("An event", "a time that another event changes")


def _value(parameter: Any) -> float:
    return parameter.getValue() if parameter.isSetValue() else math.nan


def _references(reaction: Any) -> list[tuple[Any, int]]:
    return [
        *((each, -1) for each in reaction.getListOfReactants()),
        *((each, 1) for each in reaction.getListOfProducts()),
    ]

"""Sorts the species, sizes and parameters of an SBML model into the sections of a model file.

A species is always held as an amount. Where SBML means its concentration, that is amount / size.
"""

from __future__ import annotations

import graphlib
import math
from collections.abc import Mapping
from typing import Any

from kermack.errors import ModelError, suggestion
from kermack.model.reading import _RESERVED
from kermack.model.sbml.formulas import Formula, call, canceled, names_in, substituted, value_of
from kermack.model.sbml.mathml import MathReader
from kermack.model.syntax import Span


class Quantities:
    """`parameters`, `compartments` and `define` go by Kermack's names; the rest by SBML's ids."""

    def __init__(self, model: Any, source: str, start: float) -> None:
        self.model, self.source, self.start = model, source, start
        self.parameters: dict[str, Formula] = {}
        self.compartments: dict[str, Formula] = {}
        self.define: dict[str, Formula] = {}
        self.docs: dict[str, str] = {}
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.reactions = {x.getId(): x for x in model.getListOfReactions()}
        self.rules = self._by_target(model.getListOfRules(), "getVariable")
        self._initial = self._by_target(model.getListOfInitialAssignments(), "getSymbol")
        self._assigned = {
            x.getVariable() for e in model.getListOfEvents() for x in e.getListOfEventAssignments()
        }
        self._elements = self._declared()
        self._taken = {*_RESERVED, *self._elements, *self.reactions}
        self.names = {
            x: self.fresh(x + "_") if x in _RESERVED else x
            for x in (*self._elements, *self.reactions)
        }
        self.set_by_events = {self.names[x] for x in self._assigned if x in self._elements}
        self.sizes = {self.names[x.getId()] for x in model.getListOfCompartments()}
        time = call("-", Formula("t"), start) if start else Formula("t")
        self._math = MathReader(model, time)
        self._rates: dict[str, Formula] = {}
        self._rate_names: dict[str, Formula] = {}
        self._at_start: dict[str, Formula] = {"t": Formula(start)}
        self._values: dict[tuple[str, str | None], float | None] = {}
        self._varies: dict[str, bool] = {"t": True, "pi": False}
        self._starts: dict[str, float | None] = {"t": start, "pi": math.pi}
        for target, element in (*self.rules.items(), *self._initial.items()):
            self.require(target, self.span(element))
        for key, element in self._elements.items():
            self._sort(key, element)
        self._refuse_circles()
        for name in list(self.parameters):
            value = substituted(self.parameters[name], self._frozen)
            self.parameters[name] = self._at_start.get(name, value)

    def span(self, element: Any) -> Span:
        """Where an element stands, such as `flu.xml, line 40, reaction 'infection'`."""
        label = element.getId() or element.getName()
        return Span(
            f"{self.source}, line {element.getLine()}, {element.getElementName()}"
            + f" '{label}'" * bool(label)
        )

    def fresh(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def require(self, key: str, span: Span) -> None:
        if key not in self._elements:
            raise span.error(f"unknown id '{key}'. {suggestion(key, self._elements)}")

    def _by_target(self, elements: Any, getter: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for element in elements:
            if found.setdefault(getattr(element, getter)(), element) is not element:
                raise self.span(element).error("this is the second for one id. Remove one.")
        return found

    def _declared(self) -> dict[str, Any]:
        model = self.model
        references = [
            x
            for reaction in model.getListOfReactions()
            for x in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if x.isSetId()
        ]
        found: dict[str, Any] = {}
        for element in (
            *model.getListOfParameters(),
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *references,
            *model.getListOfReactions(),
        ):
            if found.setdefault(element.getId(), element) is not element:
                raise self.span(element).error("this id stands twice. Rename one of them.")
        return {key: x for key, x in found.items() if key not in self.reactions}

    def is_target(self, key: str) -> bool:
        return key in self.rules or key in self._initial or key in self._assigned

    def _stated(self, key: str) -> float | None:
        """The number in the element's own attributes."""
        element = self._elements[key]
        if key in self.species:
            if element.isSetInitialAmount():
                return float(element.getInitialAmount())
            value = element.getInitialConcentration()
            return float(value) if element.isSetInitialConcentration() else None
        if element.getElementName() == "compartment":
            value = element.getSize() if element.isSetSize() else math.nan
        elif element.getElementName() == "parameter":
            value = element.getValue() if element.isSetValue() else math.nan
        else:
            value = element.getStoichiometry()
        return None if math.isnan(value) else float(value)

    def _no_value(self, key: str) -> ModelError:
        return self.span(self._elements[key]).error(
            "this has no value, and the model needs one. Give it a number or an initial assignment."
        )

    def _sort(self, key: str, element: Any) -> None:
        name, rule = self.names[key], self.rules.get(key)
        if rule is not None and rule.isAssignment():
            self.define[name] = self.as_amount(key, self.math(rule))
            return
        stated = self._stated(key)
        if key in self._initial:
            value = self.as_amount(key, self.math(self._initial[key]))
        elif stated is None:
            if key in self.species or self.is_target(key):
                raise self._no_value(key)
            return  # an error only if a formula uses it
        elif element.getElementName() == "speciesReference" and not self.is_target(key):
            return
        elif key in self.species and not element.isSetInitialAmount():
            value = call("*", stated, self.size_of(key)) if stated else Formula(0.0)
        else:
            value = Formula(stated)
        moves = rule is not None or self.reacts(key)
        (self.compartments if moves else self.parameters)[name] = value
        if element.getName() not in ("", key, key.replace("_", " ")):
            self.docs[name] = element.getName()

    def reacts(self, key: str) -> bool:
        """Whether reactions may change it."""
        species = self.species.get(key)
        return species is not None and not (species.getBoundaryCondition() or species.getConstant())

    def is_concentration(self, key: str) -> bool:
        species = self.species.get(key)
        if species is None or species.getHasOnlySubstanceUnits():
            return False
        home = self.model.getCompartment(species.getCompartment())
        return home is None or home.getSpatialDimensionsAsDouble() != 0

    def size_of(self, key: str) -> Formula:
        species = self.species[key]
        if self.model.getCompartment(species.getCompartment()) is None:
            raise self.span(species).error(f"there is no compartment '{species.getCompartment()}'.")
        return self.symbol(species.getCompartment(), self.span(species))

    def as_amount(self, key: str, value: Formula) -> Formula:
        if not self.is_concentration(key) or value.head == 0:
            return value
        return canceled(call("*", value, self.size_of(key)), self.sizes)

    def symbol(self, key: str, span: Span) -> Formula:
        """What an id stands for in a formula."""
        if key in self.reactions:
            if key not in self._rate_names:
                name = self.fresh(f"{key}_rate")
                self._rate_names[key] = Formula(name)
                self.define[name] = self.rate(key)
            return self._rate_names[key]
        self.require(key, span)
        if not self.is_target(key):
            if (stated := self._stated(key)) is None:
                raise self._no_value(key)
            if self._elements[key].getElementName() == "speciesReference":
                return Formula(stated)
        own = Formula(self.names[key])
        return call("/", own, self.size_of(key)) if self.is_concentration(key) else own

    def math(
        self, element: Any, span: Span | None = None, local: Mapping[str, Formula] | None = None
    ) -> Formula:
        place, near = span or self.span(element), local or {}
        node = None if element is None else element.getMath()
        return self._math.read(node, place, lambda x: near.get(x) or self.symbol(x, place))

    def rate(self, key: str) -> Formula:
        """A reaction's kinetic law. Its local parameters join the model's, as `reaction_name`."""
        if key not in self._rates:
            law, span = self.reactions[key].getKineticLaw(), self.span(self.reactions[key])
            if law is None:
                raise span.error("this has no kinetic law. Give it a rate.")
            local = {}
            for x in map(law.getParameter, range(law.getNumParameters())):
                if not x.isSetValue():
                    raise span.error(f"the local parameter '{x.getId()}' has no value.")
                name = self.fresh(f"{key}_{x.getId()}")
                self.parameters[name], local[x.getId()] = Formula(x.getValue()), Formula(name)
            self._rates[key] = canceled(self.math(law, span, local), self.sizes)
        return self._rates[key]

    def formula_of(self, name: str) -> Formula:
        return self.define.get(name) or self.parameters.get(name) or self.compartments[name]

    def _refuse_circles(self) -> None:
        sections = {**self.parameters, **self.compartments, **self.define}
        try:
            graphlib.TopologicalSorter({k: names_in(x) for k, x in sections.items()}).prepare()
        except graphlib.CycleError as error:
            chain = " uses ".join(error.args[1][::-1][:12])
            raise Span(self.source).error(
                f"rules or initial assignments go in a circle: {chain}. Give one of them a value."
            ) from None

    def varies(self, name: str) -> bool:
        if name not in self._varies:
            self._varies[name] = (
                any(map(self.varies, names_in(self.define[name])))
                if name in self.define
                else name in self.compartments or name in self.set_by_events
            )
        return self._varies[name]

    def _frozen(self, name: str) -> Formula:
        """The value at the start. SBML assigns once, whereas a parameter follows what it uses."""
        if not self.varies(name):
            return Formula(name)
        if name not in self._at_start:
            value = substituted(self.formula_of(name), self._frozen)
            held = self.fresh(f"{name}_initial")
            self.parameters[held], self._at_start[name] = value, Formula(held)
            if name not in self.define:
                section = self.parameters if name in self.parameters else self.compartments
                section[name] = Formula(held)
        return self._at_start[name]

    def value(self, formula: Formula, empty: str | None = None) -> float | None:
        """The value, if it is the same throughout a run, or whenever `empty` holds nothing."""

        def known(name: str) -> float | None:
            if name in (empty, "t", "pi"):
                return 0.0 if name == empty else math.pi if name == "pi" else None
            if name not in self.define and self.varies(name):
                return None
            if (name, empty) not in self._values:
                found = self.value(self.formula_of(name), empty)
                # A rate that is 0 through a parameter is so only until the user sets that.
                accident = empty and found == 0 and name in self.parameters
                self._values[name, empty] = None if accident else found
            return self._values[name, empty]

        return value_of(formula, known)

    def value_at_start(self, name: str) -> float | None:
        if name not in self._starts:
            self._starts[name] = value_of(self.formula_of(name), self.value_at_start)
        return self._starts[name]

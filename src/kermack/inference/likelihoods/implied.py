"""The observations that least squares assumes for a model with no [observe]."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from kermack.ensemble.recording import recorded
from kermack.errors import DataError, listing, warn
from kermack.model import Model, network_of
from kermack.model.model import from_spec
from kermack.model.parser import parse_law
from kermack.model.spec import DISTRIBUTIONS, Head, Random
from kermack.model.syntax import Span
from kermack.model.tokens import normalized

if TYPE_CHECKING:
    import pandas as pd


def with_observations(model: Model, data: pd.DataFrame, scenario: str | None) -> Model:
    """The model, observing each compartment, transition or definition that names a column."""
    spec = network_of(model).spec
    if spec.observe:
        return model
    known = [*spec.compartments, *spec.transitions, *spec.define]
    names = {x: normalized(str(x)).partition("[")[0].strip() for x in data.columns}
    if not (matched := tuple(dict.fromkeys(x for x in names.values() if x in known))):
        example = next(iter(spec.transitions), known[0])
        raise DataError(
            f"{spec.source} has no [observe], so a column must be named after one of "
            f"{listing(known)}, and the data have {listing(names)}. Rename a column, or add a "
            f'section such as\n    [observe]\n    cases = "poisson(mean = {example})"'
        )
    if others := [column for column, name in names.items() if name not in known]:
        warn(f"{spec.source} has nothing called {listing(others)}, which is left out.")
    observe = {}
    for name, variable in zip(matched, recorded(model, scenario, matched), strict=True):
        indices = tuple(f"_axis{number}" for number in range(len(variable.axes)))
        value, place = name + f"[{', '.join(indices)}]" * bool(indices), f"column {name}"
        law = parse_law(f"normal(mean = {value}, sd = 0)", place, DISTRIBUTIONS)
        observe[name] = Random(Head(Span(place), name, variable.axes, indices), law)
    return from_spec(replace(spec, observe=observe), model.text)

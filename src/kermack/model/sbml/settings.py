"""A model's clock and default method. SBML has a place for the unit; the rest is an annotation."""

from __future__ import annotations

import contextlib
import datetime
import math
from typing import Any
from xml.sax.saxutils import quoteattr

from kermack.model.sbml.document import library
from kermack.model.spec import Spec
from kermack.model.timing import SECONDS

_NAMESPACE = "urn:kermack:settings"


def write_settings(model: Any, spec: Spec) -> None:
    time = spec.time
    given = {"unit": time.unit, "start": time.origin or time.start, "every": time.every}
    given |= {"dt": time.dt, "method": spec.method}
    stated = {key: x for key, x in given.items() if x}
    stated |= {} if time.until is None else {"until": time.until}
    attributes = " ".join(f"{key}={quoteattr(str(x))}" for key, x in stated.items())
    model.setAnnotation(f'<annotation><settings xmlns="{_NAMESPACE}" {attributes}/></annotation>')
    if seconds := SECONDS.get(time.unit.lower().removesuffix("s")):
        definition = model.createUnitDefinition()
        definition.setId("time_unit")
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(library().UNIT_KIND_SECOND)
        unit.setMultiplier(seconds)
        model.setTimeUnits("time_unit")


def read_settings(model: Any) -> dict[str, Any]:
    """The keys `time` and `method`, as far as the file gives them. Their reader checks them."""
    time: dict[str, Any] = {"unit": unit} if (unit := _unit(model)) else {}
    annotation = model.getAnnotation()
    for child in map(annotation.getChild, range(annotation.getNumChildren())) if annotation else ():
        for place in range(child.getAttributesLength()) if child.getURI() == _NAMESPACE else ():
            time[child.getAttrName(place)] = _typed(child.getAttrValue(place))
    keys = {"method": time.pop("method")} if "method" in time else {}
    return keys | {"time": time} if time else keys


def _typed(text: str) -> object:
    for kind in (float, datetime.date.fromisoformat, datetime.datetime.fromisoformat):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def _unit(model: Any) -> str | None:
    key = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(key)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if key == "second" else None
    unit = definition.getUnit(0)
    if not unit.isSecond() or abs(unit.getScale()) > 20:
        return None
    length = unit.getMultiplier() * 10.0 ** unit.getScale()
    return next(
        (x for x, size in SECONDS.items() if math.isclose(length, size, rel_tol=1e-3)), None
    )

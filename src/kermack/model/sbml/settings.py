"""A model's clock, doc and default method, which travel in an annotation of Kermack's own."""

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


def printable(text: str) -> str:
    """Text that XML can hold."""
    return "".join(x if x.isprintable() else " " for x in text)


def write_settings(model: Any, spec: Spec) -> None:
    time = spec.time
    given: dict[str, object] = {
        "unit": time.unit,
        "start": time.origin or time.start,
        "every": time.every,
    }
    given |= {"dt": time.dt, "method": spec.method, "doc": printable(spec.doc)}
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
    """The keys `doc`, `method` and `time`, unchecked, as far as the file gives them."""
    time: dict[str, Any] = {"unit": unit} if (unit := _unit(model)) else {}
    keys: dict[str, Any] = {}
    annotation = model.getAnnotation()
    for child in map(annotation.getChild, range(annotation.getNumChildren())) if annotation else ():
        for place in range(child.getAttributesLength()) if child.getURI() == _NAMESPACE else ():
            key, text = child.getAttrName(place), child.getAttrValue(place)
            if key in ("doc", "method"):
                keys[key] = text
            else:
                time[key] = _typed(text)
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

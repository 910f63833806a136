"""Reads case data with what the model says of them: its strata and its clock."""

from __future__ import annotations

import contextlib
import re
from typing import TYPE_CHECKING, Any

from kermack.errors import DataError
from kermack.model import Model, network_of
from kermack.tables.cases import Cases, understand
from kermack.tables.cases.headings import unit_of
from kermack.tables.cases.reading import HEADING

if TYPE_CHECKING:
    import pandas as pd

_NUMBERED = ("time", "day", "week", "month")
_OPTION = re.compile(r"\bthe option\b|\b[a-z_]+ = ")


def cases_for(model: Model, data: Any) -> pd.DataFrame:
    """As `read_cases` gives them. A long table is split by the observations' own dimensions."""
    try:
        cases = understand(data)
    except DataError as error:
        if (by_strata := _by_strata(model, data)) is None:
            where = " Such options go to km.read_cases, whose result can be the data."
            raise DataError(str(error) + where * bool(_OPTION.search(str(error)))) from None
        cases = by_strata
    check_clock(model, cases)
    return cases.frame


def _by_strata(model: Model, data: Any) -> Cases | None:
    shapes = {tuple(y.name for y in x.head.axes) for x in network_of(model).spec.observe.values()}
    if len(shapes) == 1 and (dimensions := shapes.pop()):
        with contextlib.suppress(DataError):
            return understand(data, by=list(dimensions))
    return None


def check_clock(model: Model, cases: Cases) -> None:
    """Whether the data's times suit the model's calendar and unit."""
    time = network_of(model).spec.time
    if cases.frame.index.dtype.kind == "M":
        numbered = [x for x in (*cases.unused, *cases.frame.columns) if unit_of(x) in _NUMBERED]
        if time.origin is None and numbered:
            raise DataError(
                "data: a date needs a calendar. Give the model one with time = { start = "
                f"2020-03-01 }}, or take the times from '{numbered[0]}' with the option time of "
                "km.read_cases, which is --time in a command."
            )
    elif heading := cases.frame.attrs.pop(HEADING, None):  # so that it is said only once
        time.check_heading(heading["name"], "The data's")

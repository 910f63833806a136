"""What a cell looks like, for finding the shape of a table."""

from __future__ import annotations

import re
from collections.abc import Iterable

from kermack.tables.dates import date_parts
from kermack.tables.numbers import is_missing, is_number

_HEADING = re.compile(
    r"(?:(?:age|band|category|cell|city|class|code|country|county|district|fips|geoid|group|id"
    r"|index|label|location|name|node|patch|place|province|region|sex|site|state|stratum|subpop"
    r"|town|village|ward|zone)s?[ _.-]?){1,3}",
    re.IGNORECASE,
)


def is_value(cell: str) -> bool:
    """Whether a cell could be a number or a date."""
    return is_number(cell) or date_parts(cell) is not None


def mostly_values(cells: Iterable[str]) -> bool:
    """Whether numbers and dates are at least half of the cells that are not missing."""
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_value, present)) >= len(present) > 0


def names_labels(cell: str) -> bool:
    """Whether a cell is a usual name for a column of labels, such as 'age_group'."""
    return _HEADING.fullmatch(cell) is not None

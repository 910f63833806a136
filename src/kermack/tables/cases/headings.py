"""What a column's name says about it."""

from __future__ import annotations

import re
from collections.abc import Iterable

from kermack.tables.kinds import names_labels
from kermack.tables.table import fold

_SYSTEM = (
    r"(?:(?:mmwr|epi|epidemiological|iso|cdc|calendar|report|reporting|flu|melde|kalender) ?)?"
)
_NUMBER = r"(?: ?(?:number|num|no|nr|of year|epidemiol[oó]gica))?"
_UNITS = {
    "year": r"year|yr|jahr|année|annee|año|ano|anno",
    "season": r"season|saison|temporada",
    "month": r"month|monat|mois|mes|mese",
    "week": r"(?:year ?)?week|wk|woche|kw|semaine|semana|settimana",
    "day": r"days?|tag|jour|día|dia|giorno",
    "date": r"date|datum|fecha",
    "time": r"t|times?|weeks|months|years|hours?",
}
_ATTRIBUTE = re.compile(
    r"(?:.* )?(?:id|uid|code|fips|zip|postcode|latitude|lon|lng|longitude)"
    r"|(?:case|record|patient|row|serial) ?(?:id|no|number)|no|nr|code3|unnamed 0|index|replicate"
    r"|age(?: in)?(?: years?| yrs| months)?|alter|edad|gender|notes?|comments?|remarks?"
)
_START = r"(?:start\w*|begin\w*|commencing)"
_COUNT = re.compile(
    r"\b(?:cases|counts?|value|n|total|deaths|admissions|incidence|confirmed|reports|fälle|casos)\b"
)


def words(name: str) -> str:
    """A name in lower case, with spaces for its punctuation."""
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


def unit_of(name: str) -> str | None:
    """The unit of time that a name stands for, such as 'week' for 'MMWR_WEEK'."""
    if name == "T" or "[" in name:  # a compartment, or a stratum
        return None
    text = words(name)
    found = (
        u for u, forms in _UNITS.items() if re.fullmatch(f"{_SYSTEM}(?:{forms}){_NUMBER}", text)
    )
    return next(found, None)


def counted_in(name: str) -> str | None:
    """What numbered times under this name count, such as 'week' for 'Weeks'."""
    unit = unit_of(name)
    return words(name).removesuffix("s") if unit == "time" else unit


def mentions_time(name: str) -> bool:
    return any(unit_of(word) for word in words(name).split())


def describes_row(name: str) -> bool:
    """Whether numbers under this name say who or where, as an age or a code does."""
    if "[" in name:
        return False
    plural = re.search(r"[^s]s$", fold(name))  # 'cells' are counted, and a 'cell' is a place
    return (names_labels(name) and not plural) or _ATTRIBUTE.fullmatch(words(name)) is not None


def coordinates(names: Iterable[str]) -> set[str]:
    """'Lat' and 'Long' give a place only as a pair: alone, either may be counted."""
    last = {name: words(name).rpartition(" ")[2] for name in names if "[" not in name}
    north, east = (
        {name for name, word in last.items() if word in forms}
        for forms in (("lat", "latitude"), ("long", "lon", "lng", "longitude"))
    )
    return north | east if north and east else set()


def names_counts(name: str) -> bool:
    return _COUNT.search(words(name)) is not None and not describes_row(name)


def names_share(name: str) -> bool:
    return "%" in name or bool(
        re.search(r"\b(?:percent\w*|pct|proportion|ratio|rate)\b", words(name))
    )


def names_cumulative(name: str) -> bool:
    return bool(re.search(r"\b[ck]um(?:ul\w*)?\b", words(name.partition("[")[0])))


def names_the_date(name: str) -> bool:
    """Whether this is the time, among several columns of dates."""
    return unit_of(name) == "date" or bool(re.match(r"week ?end(?:ing)?\b", words(name)))


def names_week_start(name: str) -> bool:
    pattern = rf"\b(?:(?:week|wk) ?{_START}|start of week|week of|w c|wochenbeginn)\b"
    return bool(re.search(pattern, words(name)))


def names_start(name: str) -> bool:
    """Whether this is where a period of any length begins."""
    return bool(re.search(rf"\b(?:period|month)?{_START}", words(name)))

"""Finds the stretch of a model's text that an error message speaks of."""

from __future__ import annotations

import re
from dataclasses import dataclass

_LINE = re.compile(r", line (\d+): this is not valid TOML")
_KEY = re.compile(r", (?:\[+(?P<section>[^\]]+)\]+ ?)?(?P<key>[^\s:.\[]*)")
_EXCERPT = re.compile(r"\n    (?P<cut>\.\.\.)?(?P<text>.*?)(?:\.\.\.)?\n    (?P<marks> *\^+)$")
_QUOTED = re.compile(r"'([^']+)'")


@dataclass(frozen=True)
class Place:
    """Lines count from 1, and columns from 0."""

    line: int
    start: int
    end: int


def locate(text: str, message: str) -> Place | None:
    """Messages read `flu.toml, [transitions] infection: ...`, often over an excerpt with marks."""
    lines, heading = text.split("\n"), message.partition("\n")[0]
    if numbered := _LINE.search(heading):
        first = int(numbered[1]) - 1
    elif (found := _declaration(lines, heading)) is not None:
        first = found
    else:
        return None
    if (excerpt := _EXCERPT.search(message)) and excerpt["text"].strip():
        marks = excerpt["marks"][len(excerpt["cut"] or "") :]
        for number, line in enumerate(lines[first:], first + 1):
            # An expression as short as "b" may also stand within its own key.
            if (at := line.rfind(excerpt["text"])) >= 0:
                start = min(at + marks.count(" "), len(line) - 1)
                return Place(number, start, min(at + len(marks), len(line)))
    return Place(first + 1, 0, len(lines[first])) if first < len(lines) else None


def _declaration(lines: list[str], heading: str) -> int | None:
    """The line of the key that the message names, or else of its section."""
    place, _, complaint = heading.partition(": ")
    named = _KEY.search(place)
    section, key = (named["section"], named["key"]) if named else (None, "")
    if not key and (quoted := _QUOTED.search(complaint)):
        key = quoted[1]

    def lines_like(pattern: str, start: int = 0) -> list[int]:
        return [k for k in range(start, len(lines)) if re.match(pattern, lines[k])]

    heads = lines_like(rf"\s*\[+\s*{re.escape(section)}\s*[\].]") if section else []
    if key.isdecimal():  # the events are numbered
        heads, key = heads[int(key) - 1 :], ""
    declares = rf"""\s*\[*["']?{re.escape(key)}["']?\s*[=\[\].]"""
    keys = lines_like(declares, heads[0] if heads else 0) if key else []
    return next(iter(keys or heads), None)

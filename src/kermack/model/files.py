"""The `{ file = ... }` values of a model: labels, series and arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kermack import tables
from kermack.errors import DataError
from kermack.model.fields import as_choice, as_flag, as_list, as_table, as_text
from kermack.model.nodes import Series
from kermack.model.spec import Entries, Head
from kermack.model.syntax import Span
from kermack.model.timing import Timing

_FLAGS = ("transpose", "bands", "negative")


@contextmanager
def _reading(
    given: Mapping[str, Any], place: str, folder: Path, keys: tuple[str, ...]
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The file and the options to read it with. An error from reading gains the model's place."""
    as_table(given, place, ("file", *keys, *tables.READ_OPTIONS))
    if "file" not in given:
        raise Span(place).error('name the file, as in { file = "data.csv" }.')
    options: dict[str, Any] = {}
    for key, value in given.items():
        if key == "labels":
            options[key] = [as_text(x, f"{place}.{key}") for x in as_list(value)]
        else:
            options[key] = (as_flag if key in _FLAGS else as_text)(value, f"{place}.{key}")
    try:
        yield folder / options.pop("file").replace("\\", "/"), options
    except DataError as error:
        raise DataError(f"{place}: {error}") from None


def labels_from(given: Mapping[str, Any], place: str, folder: Path) -> tuple[str, ...]:
    with _reading(given, place, folder, ("column",)) as (path, options):
        return tables.read_labels(path, **options)


def entries_from(given: Mapping[str, Any], head: Head, folder: Path) -> Entries:
    if not head.axes:
        raise head.span.error(
            'only an indexed name, such as "N[town]", is read from a file. For values over time, '
            "use [series]."
        )
    lattice = head.axes[0].lattice if len(head.axes) == 1 else None
    if lattice:  # a map of the cells: a matrix of its rows and columns
        axes, names = [_numbered(side) for side in lattice], ["row", "column"]
    else:
        labels = {axis: axis.labels or _numbered(axis.size) for axis in set(head.axes)}
        axes = [labels[axis] for axis in head.axes]
        names = []
        for k, axis in enumerate(head.axes):  # as in results: town, town_2
            before = head.axes[:k].count(axis)
            names.append(f"{axis.name}_{before + 1}" if before else axis.name)
    with _reading(given, head.span.place, folder, ("column", "labels", *_FLAGS)) as (path, options):
        keys, numbers = tables.read_array(path, axes, names=names, **options)
    return Entries(numbers, keys)


def _numbered(size: int) -> tuple[str, ...]:
    return tuple(map(str, range(size)))


def series_from(given: object, head: Head, folder: Path, time: Timing) -> Series:
    place, keys = head.span.place, ("time", "column", "interpolate")
    if head.axes:
        raise head.span.error("a series has no dimensions. Give each stratum a series of its own.")
    with _reading(as_table(given, place), place, folder, keys) as (path, options):
        how = as_choice(options.pop("interpolate", "linear"), place, ("linear", "step"))
        found = tables.read_series(path, **options)
    dated = np.issubdtype(found.times.dtype, np.datetime64)
    times = time.from_dates(found.times, head.span) if dated else np.asarray(found.times, float)
    first, last = (f"{path.name}, row {found.rows[end]}" for end in (0, -1))
    values = np.ascontiguousarray(found.values, float)
    return Series(head.name, np.ascontiguousarray(times), values, how == "step", (first, last))

"""Matches the columns of the data to a model's observations."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kermack.errors import DataError, ModelError, listing, warn
from kermack.model.network import Network, Observation
from kermack.model.nodes import Floats
from kermack.model.tokens import normalized

if TYPE_CHECKING:
    import pandas as pd


def column_names(observation: Observation) -> list[str]:
    return [observation.sites.describe(observation.name, x) for x in range(observation.sites.size)]


def _key(name: object) -> str:
    return ",".join(part.strip() for part in normalized(str(name)).split(","))


def matched_columns(network: Network, table: pd.DataFrame) -> list[tuple[Observation, Floats]]:
    if not network.observations:
        example = next(iter([*network.spec.transitions, *network.spec.compartments]))
        raise ModelError(
            f"{network.spec.source} does not say how data arise from it. Add a section such as\n"
            f'    [observe]\n    cases = "poisson(mean = {example})"'
        )
    columns = {_key(x): x for x in table.columns}
    wanted = [name for x in network.observations for name in column_names(x)]
    for key in [x for x in map(_key, wanted) if x not in columns]:
        alike = [x for x in columns.keys() - map(_key, wanted) if x.casefold() == key.casefold()]
        if len(alike) == 1:
            columns[key] = columns.pop(alike[0])
    if len(wanted) == len(columns) == 1 and _key(wanted[0]) not in columns:
        warn(
            f"The data have no column '{wanted[0]}', so their only one, "
            f"{listing(columns)}, was used."
        )
        columns = {_key(wanted[0]): table.columns[0]}
    absent = [x for x in wanted if _key(x) not in columns]
    if len(absent) == len(wanted):
        raise DataError(
            f"The model observes {listing(wanted)}, and the data have {listing(columns)}. Rename a "
            "column or the key in [observe], or pick one column with the option columns."
        )
    if absent:
        spare = sorted(columns.keys() - map(_key, wanted))
        advice = f" Not used: {listing(spare)}. Rename a column, or the key in [observe]."
        warn(
            f"The data have no column for {listing(absent)}, which count as missing."
            + advice * bool(spare)
        )
    blank, found = np.full(len(table), math.nan), []
    for observation in network.observations:
        keys = [_key(x) for x in column_names(observation)]
        values = [table[columns[x]].to_numpy(float) if x in columns else blank for x in keys]
        if not np.isnan(values).all():
            found.append((observation, np.stack(values, axis=1)))
    if not found:
        raise DataError(f"Every value of {listing(wanted)} is missing. Check the data.")
    return found

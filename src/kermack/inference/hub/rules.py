"""The rules that a hub's tasks.json sets for the rows of one set of tasks.

They follow the hubverse's user guide. Each yields the rows that break it, and what to say of one.
Cells are text, as the file has them, and `value` is also a number in NUMERIC.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from kermack.errors import listing
from kermack.inference.hub.columns import ROW, described
from kermack.inference.hub.quantiles import Explain, Row
from kermack.inference.hub.schema import Output, Samples, TaskSet

Breaches: TypeAlias = Iterator[tuple[pd.DataFrame, Explain]]

NUMERIC, ID = ".value", "output_type_id"
_DAYS = {"day": 1, "week": 7}


def breaches(rows: pd.DataFrame, rules: TaskSet) -> Breaches:
    """`rows` are those whose task columns fit this set."""
    yield (
        rows[~rows["output_type"].isin(rules.outputs)],
        lambda x: f"output_type '{x['output_type']}' is not one of {listing(rules.outputs)}",
    )
    yield from _end_dates(rows, rules)
    tasks = list(rules.columns)
    for kind, output in rules.outputs.items():
        own = rows[rows["output_type"] == kind]
        if output.required:
            yield from _lacking(rows, own, tasks, kind)
        if own.empty:
            continue
        yield from _values(own, output, tasks)
        if output.samples:
            yield from _samples(own, output.samples, tasks)
        else:
            yield from _ids(own, output, tasks, kind)


def absent_tasks(rows: pd.DataFrame, rules: TaskSet) -> Iterator[str]:
    """A required value must come with every combination of the others that the file has."""
    required = {x: c.required for x, c in rules.columns.items() if c.required}
    free = [x for x in rules.columns if x not in required and x != "target_end_date"]
    optional_target = "target" in free and rows.empty
    if not required or optional_target or not any(x.required for x in rules.outputs.values()):
        return
    present = set(rows[[*free, *required]].itertuples(index=False, name=None))
    others = sorted({x[: len(free)] for x in present})
    for start, end in itertools.product(others or [()], itertools.product(*required.values())):
        if start + end not in present:
            names = [*free[: len(start)], *required]
            task = described(dict(zip(names, start + end, strict=True)))
            yield f"the hub requires a forecast for {task}"


def _lacking(rows: pd.DataFrame, own: pd.DataFrame, tasks: list[str], kind: str) -> Breaches:
    heads = rows.drop_duplicates(tasks)
    lacks = ~pd.MultiIndex.from_frame(heads[tasks]).isin(pd.MultiIndex.from_frame(own[tasks]))
    yield heads[lacks], lambda _: f"this task lacks the required output_type '{kind}'"


def _end_dates(rows: pd.DataFrame, rules: TaskSet) -> Breaches:
    days = _DAYS.get(rules.time_unit or "")
    if not days or not {"reference_date", "horizon", "target_end_date"} <= set(rules.columns):
        return
    ahead = pd.to_timedelta(pd.to_numeric(rows["horizon"], errors="coerce") * days, unit="D")
    ends = pd.to_datetime(rows["reference_date"], format="%Y-%m-%d", errors="coerce") + ahead
    due = ends.dt.strftime("%Y-%m-%d")
    yield (
        rows.assign(due=due)[ends.notna() & (due != rows["target_end_date"])],
        lambda x: (
            f"target_end_date must be {x['due']}, the reference date plus {days} × horizon days, "
            f"but is {x['target_end_date']}"
        ),
    )


def _values(rows: pd.DataFrame, output: Output, tasks: list[str]) -> Breaches:
    value, low, high = rows[NUMERIC], output.minimum, output.maximum
    finite = np.isfinite(value)
    yield rows[~finite], lambda x: f"value '{x['value'] or 'NA'}' is not a number"
    yield rows[value < low], lambda x: f"value {x['value']} is below the minimum of {low:g}"
    yield rows[value > high], lambda x: f"value {x['value']} is above the maximum of {high:g}"
    if output.whole:
        yield rows[finite & (value % 1 != 0)], lambda x: f"value {x['value']} must be whole"
    first = rows.groupby([*tasks, ID])[ROW].transform("first")
    yield (
        rows.assign(first=first)[first != rows[ROW]],
        lambda x: f"this is a duplicate of row {x['first']}",
    )


def _ids(rows: pd.DataFrame, output: Output, tasks: list[str], kind: str) -> Breaches:
    allowed, required = output.ids.allowed, output.ids.required
    known = rows[ID].isin(allowed)
    yield (
        rows[~known],
        lambda x: f"{ID} '{x[ID]}' is not one of {listing(allowed, 30)}, written exactly so",
    )
    rows = rows[known].drop_duplicates([*tasks, ID])
    groups = rows.groupby(tasks)

    def missing(row: Row) -> str:
        has = set(rows.loc[(rows[tasks] == row[tasks]).all(axis=1), ID])
        lacks = listing(x for x in required if x not in has)
        return f"the task of this row lacks the required {kind} {lacks}"

    count = rows[ID].isin(required).groupby(groups.ngroup()).transform("sum")
    yield rows[count < len(required)].drop_duplicates(tasks), missing
    if kind == "pmf":
        total = groups[NUMERIC].transform("sum")
        yield (
            rows.assign(total=total)[(total - 1).abs() > 1.5e-8].drop_duplicates(tasks),
            lambda x: f"the probabilities of this task sum to {x['total']:.10g}, not to 1",
        )
    if kind in ("quantile", "cdf"):
        order = sorted(allowed, key=lambda x: float(x or 0)) if output.ids.numeric else allowed
        rows = rows.sort_values(ID, key=lambda x: x.map({y: k for k, y in enumerate(order)}))
        before = rows.groupby(tasks)[[NUMERIC, ID]].shift()
        yield (
            rows.assign(low=before[NUMERIC], at=before[ID])[rows[NUMERIC] < before[NUMERIC]],
            lambda x: (
                f"values must not fall, but {x['value']} at {kind} {x[ID]} is below "
                f"{x['low']:.12g} at {x['at']}"
            ),
        )


def _samples(rows: pd.DataFrame, rule: Samples, tasks: list[str]) -> Breaches:
    yield rows[rows[ID] == ""], lambda _: f"a sample needs an {ID}"
    if rule.whole:
        yield (
            rows[~rows[ID].str.fullmatch(r"-?\d+|")],
            lambda x: f"the {ID} of a sample must be a whole number, but is '{x[ID]}'",
        )
    if rule.longest:
        yield (
            rows[rows[ID].str.len() > rule.longest],
            lambda x: f"{ID} '{x[ID]}' is longer than {rule.longest} characters",
        )
    count = rows.groupby(tasks)[ID].transform("nunique")
    wanted = f"{rule.fewest} to {rule.most}" if rule.fewest < rule.most else rule.most
    yield (
        rows.assign(has=count)[~count.between(rule.fewest, rule.most)].drop_duplicates(tasks),
        lambda x: f"this task has {x['has']} samples, but the hub wants {wanted}",
    )
    if rule.compound is not None and (joint := [x for x in tasks if x not in rule.compound]):
        # A sample may also span more than the hub asks, such as all locations at once.
        unit = [x for x in tasks if x in rule.compound]
        spans = rows.groupby([*unit, ID])[ROW].transform("size")
        whole = len(rows[joint].drop_duplicates())
        yield (
            rows.assign(has=spans)[spans < whole].drop_duplicates([*unit, ID]),
            lambda x: (
                f"sample '{x[ID]}' has {x['has']} of the {whole} combinations of "
                f"{listing(joint)}, but each sample must be one path through them all"
            ),
        )

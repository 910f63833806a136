"""The ratios to the peers, as a figure."""

from __future__ import annotations

from collections.abc import Sequence

from benchmarks.timing import Row
from kermack.plots import style


def draw(rows: Sequence[Row], file: str) -> None:
    rows = [x for x in rows if x.peer][::-1]
    figure, (axes,) = style.new_figure(1, 1)
    figure.set_size_inches(8.5, 0.42 * len(rows) + 1.2)
    places = range(len(rows))
    bars = axes.barh(places, [x.value - 1 for x in rows], 0.6, 1, color=style.PALETTE[0])
    marks = {"Without AVX-512": ("narrow", "o"), "Must": ("must", "|"), "Goal": ("goal", "x")}
    for label, (field, marker) in marks.items():
        if not any(getattr(x, field) for x in rows):
            continue
        values = [getattr(x, field) or float("nan") for x in rows]
        look = {"color": style.INK, "markerfacecolor": "white", "markersize": 7}
        axes.plot(values, places, marker, label=label, **look)
    bars.set_label("Measured")
    axes.set_yticks(places, [f"{x.label}: {x.value:.3g}× {x.peer}" for x in rows])
    axes.set(xscale="log", xlim=(0.9, None), xlabel="Times the peer's speed, on one core")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(file, dpi=100)

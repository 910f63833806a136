"""python -m benchmarks [NAME ...] prints a Markdown table, and fails if a "must" is missed.

With no names it runs all, and also writes benchmarks.png.
"""

import sys
from importlib.metadata import version

from benchmarks import chart, filters, overheads, workloads
from kermack import lanes
from kermack.errors import suggestion

PEERS = ("numba", "rebop", "numpy", "diffrax", "pypomp", "jax", "llvmlite")
ALL = workloads.WORKLOADS | {
    x.__name__: x for x in (filters.consett, filters.london, overheads.start_up, overheads.size)
}


def main(names: list[str]) -> bool:
    for name in set(names) - set(ALL):
        sys.exit(f"There is no workload '{name}'. {suggestion(name, ALL)}")
    print(f"CPU {lanes.host().cpu}; {', '.join(f'{name} {version(name)}' for name in PEERS)}\n")
    print("| Workload | Measured | Result | Without AVX-512 | Must | Goal |\n" + "|---" * 6 + "|")
    rows = []
    for name in names or ALL:
        for row in ALL[name]():
            print(row, flush=True)
            rows.append(row)
    if not names:
        chart.draw(rows, "benchmarks.png")
    return all(row.holds for row in rows)


sys.exit(not main(sys.argv[1:]))

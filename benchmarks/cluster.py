"""python -m benchmarks.cluster prints what a task on Dask costs, with two workers on loopback."""

from distributed import Client, LocalCluster

import kermack as km
from benchmarks.timing import best_time

TASKS = 400

if __name__ == "__main__":
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **local) as cluster, Client(cluster) as client:
        model = km.load("sir")
        # A summary makes one task for each point of a sweep. These have next to nothing to do.
        sweep = {"beta": [0.5 + x / 1e4 for x in range(TASKS)]}
        here, there = (
            best_time(lambda x=x: km.summarize(model, until=1, sweep=sweep, client=x), 2)[0]
            for x in (None, client)
        )
        print(f"One task: {(there - here) / TASKS * 1e3:.1f} ms more than in this process")
        seconds, _ = best_time(lambda: km.simulate(model, until=1, client=client), 2)
        print(f"One call: {seconds * 1e3:.0f} ms")
        here, there = (
            best_time(lambda x=x: km.summarize(model, replicates=100_000, client=x), 2)[0]
            for x in (None, client)
        )
        print(f"A summary of 100,000 SIR runs: {there:.1f} s, and {here:.1f} s on two threads")

"""A real `dask scheduler` and two `dask worker` processes, on loopback."""

import contextlib
import json
import os
import platform
import socket
import subprocess
import sys
import time

import distributed
import laws
import pytest

import kermack as km

DASK = [sys.executable, "-m", "dask"]


@contextlib.contextmanager
def process(folder, *words, **environment):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    settings = os.environ | environment
    with subprocess.Popen([*DASK, *map(str, words)], cwd=folder, env=settings, **quiet) as child:
        try:
            yield child
        finally:
            child.kill()


def worker(folder, address, **environment):
    options = "--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"
    local = "--dashboard-address=127.0.0.1:0", f"--local-directory={folder}"
    return process(folder, "worker", address, *options, *local, **environment)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """One worker compiles for an older CPU, and neither shares the tests' working folder."""
    folder = tmp_path_factory.mktemp("cluster")
    options = "--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    older = {"KERMACK_CPU": "x86-64-v2" if platform.machine() == "x86_64" else "generic"}
    with contextlib.ExitStack() as stack:
        file = folder / "scheduler.json"
        stack.enter_context(process(folder, "scheduler", *options, "--scheduler-file", file))
        for _ in range(1200):
            with contextlib.suppress(OSError, ValueError):
                address = json.loads(file.read_text())["address"]
                break
            time.sleep(0.1)
        stack.enter_context(worker(folder, address))
        stack.enter_context(worker(folder, address, **older))
        connected = stack.enter_context(distributed.Client(address, set_as_default=False))
        connected.wait_for_workers(2, timeout=120)
        yield connected


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("sir", {"replicates": 150, "parameters": {"N": 500}, "record": ["I", "infection"]}),
        ("seir", {"method": "binomial", "scenario": ["baseline", "lockdown"], "replicates": 40}),
        ("logistic-sars", {"replicates": 5, "sweep": {"mu": [0, 0.1, 0.2], "n": [100, 206]}}),
        ("lattice", {"replicates": 5, "until": 10}),
    ],
)
def test_paths_equal_the_local_ones(client, model, options):
    remote = km.simulate(model, seed=laws.SEED, client=client, **options)
    assert remote.identical(km.simulate(model, seed=laws.SEED, **options))


def test_workers_need_none_of_the_models_files(client, tmp_path):
    (tmp_path / "rain.csv").write_text("day,mm\n0,1\n4,9\n10,2\n")
    model = km.Model(
        time={"until": 10},
        series={"rain": {"file": tmp_path / "rain.csv", "time": "day", "column": "mm"}},
        compartments={"X": 0},
        transitions={"arrival": "-> X @ rain * exp(0.3) * (1 + sin(t))"},
    )
    (tmp_path / "rain.csv").unlink()
    options = {"replicates": 50, "seed": laws.SEED}
    assert km.simulate(model, client=client, **options).identical(km.simulate(model, **options))
    odes = [km.simulate(model, method="ode", client=x).X for x in (client, None)]
    assert abs(odes[0] - odes[1]).max() < 1e-7


def test_a_summary_equals_the_local_one(client, monkeypatch):
    monkeypatch.setattr("kermack.ensemble.summaries._WHOLE_BYTES", 0)
    monkeypatch.setattr("kermack.ensemble.summaries._SAMPLE_BYTES", 1e5)
    options = {"replicates": 3000, "seed": laws.SEED}
    remote = km.summarize("logistic-sars", client=client.scheduler.address, **options)
    assert remote.rank_error > 0
    assert remote.identical(km.summarize("logistic-sars", **options))


def test_an_error_on_a_worker_names_the_same_run(client):
    options = {"sweep": {"beta": [0.5, -1]}, "replicates": 20, "client": client}
    with pytest.raises(km.SimulationError, match=r"negative.* in replicate 0 with beta = -1"):
        km.simulate("sir", **options)


def test_a_worker_killed_in_mid_run_changes_nothing(client, tmp_path):
    options = {"replicates": 400, "seed": laws.SEED, "until": 60, "every": 20}
    with worker(tmp_path, client.scheduler.address) as doomed:
        client.wait_for_workers(3, timeout=120)
        (address,) = (x for x, pid in client.run(os.getpid).items() if pid == doomed.pid)

        def kill_once_it_is_busy(share):
            if doomed.poll() is None and client.processing().get(address):
                doomed.kill()
                doomed.wait()

        remote = km.simulate("endemic", client=client, progress=kill_once_it_is_busy, **options)
        assert doomed.poll() is not None
    assert remote.identical(km.simulate("endemic", **options))


def test_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr("kermack.ensemble.cluster.__version__", "99")
    with pytest.raises(km.ModelError, match=r"Dask worker tcp.* has Kermack \d.* machine has 99"):
        km.simulate("sir", client=client)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("kermack.ensemble.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:  # bound and not listening, so that nothing else can be there
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(km.ModelError, match=r"Cannot reach a Dask scheduler at 'tcp://127"):
            km.simulate("sir", client=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    with pytest.raises(km.ModelError, match="must be a Dask Client or an address"):
        km.simulate("sir", client=4)

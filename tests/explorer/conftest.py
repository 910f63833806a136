import contextlib
import signal
import subprocess
import sys

import pytest
from caps import PATIENCE

from kermack.explorer.worker import perform
from kermack.explorer.workspace import Workspace
from kermack.model.loading import LIBRARY


@pytest.fixture(scope="session")
def explore():
    """Starts `kermack explore` on a free loopback port, and gives its address and process."""

    @contextlib.contextmanager
    def start(*arguments, folder=None):
        command = [sys.executable, "-m", "kermack", "explore", *arguments, "--port", "0"]
        with subprocess.Popen(
            [*command, "--no-browser"], stdout=subprocess.PIPE, text=True, cwd=folder
        ) as process:
            try:
                yield process.stdout.readline().strip(), process
            finally:
                process.send_signal(signal.SIGINT)
                try:
                    process.wait(PATIENCE)
                finally:
                    process.kill()

    return start


@pytest.fixture(scope="session")
def address(explore):
    with explore() as (address, _):
        yield address


@pytest.fixture
def ask(tmp_path):
    """Does a task in this process, as a worker would."""

    def ask(task, origin="sir", opened=None, case_file=None, **view):
        workspace = Workspace(str(tmp_path / "scratch"), opened and str(opened), case_file)
        if "text" not in view:
            view["text"] = (opened or LIBRARY / f"{origin}.toml").read_text("utf-8")
        return perform(
            workspace, task, {"origin": "" if opened else origin, **view}, lambda _: None
        )

    return ask

import gc
import os
import random
import secrets
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

# With every extra imported, full collections are slow, and tracing a kernel sets off many.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and models, which is read in place and never committed."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the outside data in ../shared/data, beside the checkout")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _private_code_cache(tmp_path_factory):
    """Tests and their subprocesses neither read nor fill the user's cache of machine code."""
    own = tmp_path_factory.getbasetemp()
    of_this_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KERMACK_CACHE", str(of_this_run / "kernels"))
        yield


def pytest_runtest_setup(item):
    """A call with no seed draws the same one in every run of the suite, whatever the order."""
    draws = random.Random(f"{os.environ.get('KERMACK_TEST_SEED')} {item.path.name} {item.name}")
    secrets.randbelow = draws.randrange


def _no_skip_in_ci(report):
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"With CI set, a skip is a failure. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _no_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _no_skip_in_ci((yield))

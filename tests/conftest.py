import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data and models, which is read in place and never committed."""
    if not (SHARED / "data").is_dir():
        reason = "needs the outside data in ../shared/data, beside the checkout"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def _private_code_cache(tmp_path_factory):
    """Tests and their subprocesses neither read nor fill the user's cache of machine code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KERMACK_CACHE", str(tmp_path_factory.mktemp("kernels")))
        yield

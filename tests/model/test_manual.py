"""The examples in the manual's pages on models."""

import re
import tomllib
from pathlib import Path

import pytest

import kermack as km

DOCS = Path(__file__).parents[2] / "docs"


def examples(page):
    blocks = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)
    return [tomllib.loads(block) for block in blocks]


@pytest.mark.parametrize("page", ["model-format.md", "expressions.md"])
def test_each_example_runs_on_top_of_the_first(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mobility.csv").write_text("day,level\n0,1\n100,0.5\n")
    base, *additions = examples(page)
    for added in ({}, *additions):
        model = km.Model(**base | added | {k: base[k] | added[k] for k in base if k in added})
        for scenario in ("baseline", *model.scenarios):
            assert km.simulate(model, method="ode", scenario=scenario).I[0, 1] > 10

"""The models and the code in docs/dimensions.md run as they are written."""

import re
from pathlib import Path

import pytest

import kermack as km

PAGE = (Path(__file__).parents[2] / "docs/dimensions.md").read_text(encoding="utf-8")
TOWNS, LATTICE = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


def test_two_towns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("towns.toml").write_text(TOWNS)
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    assert names["runs"].force.dims == ("replicate", "time", "town")
    assert names["runs"].force[0, 0].values == pytest.approx([1 / 300, 0.05 / 300])


def test_the_lattice_fails_just_beyond_its_range():
    model = km.loads(LATTICE)
    km.simulate(model, until=1, parameters={"rho": 0.249})
    with pytest.raises(km.SimulationError, match="row 5, column 5"):
        km.simulate(model, until=1, parameters={"rho": 0.251})

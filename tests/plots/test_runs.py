import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

import kermack as km
from kermack.plots.style import colors


@pytest.fixture
def runs():
    """Run k holds k * t in each of two towns, so each quantile is known."""
    values = np.arange(101.0)[:, None, None] * np.arange(3.0)[:, None] * np.ones(2)
    variable = ("replicate", "time", "town"), values, {"kind": "compartment"}
    return xr.Dataset({"I": variable}, {"time": ("time", [0.0, 1, 2], {"unit": "week"})})


def dated(runs):
    dates = np.array(["2020-03-01", "2020-03-08", "2020-03-15"], "M8[s]")
    return runs.assign_coords(date=("time", dates))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_bands_are_quantiles_of_the_totals(runs):
    (panel,) = km.plot(runs, single_runs=3).axes
    for band, ends in zip(panel.collections, ([20, 380], [100, 300]), strict=True):
        corners = band.get_paths()[0].vertices
        assert_allclose(np.unique(corners[corners[:, 0] == 2, 1]), ends)
    assert [line.get_ydata()[-1] for line in panel.lines] == [0, 4, 8, 200]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Time (weeks)", "Individuals")
    assert "totals over town" in panel.figure.get_suptitle()


def test_diverged_runs_are_left_out_and_counted(runs):
    runs["I"][51:, 1:] = [[-1e200], [np.nan]]
    (panel,) = km.plot(runs).axes
    assert_allclose(panel.lines[-1].get_ydata(), [0, 50, 100])
    assert "without 50 that diverged" in panel.figure.get_suptitle()


def test_each_scenario_has_its_own_curve_and_ode(runs):
    both = xr.concat([runs, runs.copy(data={"I": 3 * runs["I"].values})], "scenario")
    both["scenario"] = ["baseline", "worse"]
    figure = km.plot(both, ode=both.isel(replicate=[1], scenario=[1, 0]))
    assert [line.get_ydata()[-1] for line in figure.axes[0].lines] == [200, 4, 600, 12]
    assert legend(figure)[:3] == ["baseline", "worse", "ODE"]


def test_a_compartment_keeps_its_color():
    runs = km.simulate("seir", method="ode", record=["R", "I", "infection"])
    together, alone = km.plot(runs), km.plot(runs["I"])
    assert to_hex(together.axes[0].lines[1].get_color()) == to_hex(
        alone.axes[0].lines[0].get_color()
    )
    assert together.axes[1].get_ylabel() == "Events since the last output"
    assert len(set(colors(["S", "s", *"abcdefgh"]).values())) == 10


def test_shares_are_not_called_individuals():
    (panel,) = km.plot(km.simulate("damped-sir", method="ode"), log=True).axes
    assert (panel.get_ylabel(), panel.get_yscale()) == ("Share of the population", "log")


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"week": [1, 2], "I": [5, 7], "other": [0, 0]}),
        pd.Series([5, 7], pd.to_datetime(["2020-03-08", "2020-03-15"])),
    ],
)
def test_data_fall_on_their_dates(runs, data):
    x, y = km.plot(dated(runs), data=data).axes[0].lines[-1].get_data()
    assert_array_equal(x, dated(runs)["date"][1:])
    assert_array_equal(y, [5, 7])


def test_a_users_text_stays_text(runs, tmp_path):
    runs = runs.rename(I="_x").assign_attrs(name=r"$\bad$")
    figure = km.plot(runs, data=pd.Series([1], [1], name=r"$\worse$"), file=tmp_path / "a.PDF")
    assert "_x" in legend(figure)[0]
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "i"}, "Did you mean 'I'"),
        ({"single_runs": -1}, "single_runs must be a whole number"),
        ({"ode": True}, "ode must be a result of simulate"),
        ({"data": [1, 2]}, "not a list"),
        ({"data": pd.DataFrame({"I": [1, 2]})}, "needs times or dates"),
        ({"data": pd.Series([1], pd.to_datetime(["2020-03-08"]))}, "no calendar"),
        ({"file": "a.gif"}, "'.png', '.svg', '.pdf'"),
    ],
)
def test_bad_input(runs, options, message):
    with pytest.raises(km.KermackError, match=message):
        km.plot(runs, **options)


def test_a_sweep_of_one_value_still_names_the_compartments():
    assert legend(km.plot(km.simulate("sir", method="ode", sweep={"beta": [1]}))) == ["S", "I", "R"]

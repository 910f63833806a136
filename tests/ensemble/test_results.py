"""Results of like calls are made from one blank, and must share nothing."""

import kermack as km


def test_changing_a_result_leaves_the_next_alone():
    first = km.simulate("sir", until=3, replicates=2, seed=1)
    kept = first.copy(deep=True)
    first["I"][:] = -1
    first.I.attrs["kind"] = first.time.attrs["unit"] = first.attrs["name"] = "changed"
    first["time"] = first.time + 5
    assert km.simulate("sir", until=3, replicates=2, seed=1).identical(kept)

import laws
import pytest

import kermack as km

GROWTH = km.Model(compartments={"X": 1000}, transitions={"birth": "-> X @ X"}, time={"until": 2})


def checked(model=GROWTH, **options):
    return km.simulate(model, check_step=True, seed=laws.SEED, **options)


@pytest.mark.parametrize("method", ["binomial", "langevin"])
def test_a_coarse_step_is_caught_even_from_one_run(method):
    """Steps of 1/2 grow by 1.5^4 = 5.06, and steps of 1/4 by 1.25^8 = 5.96."""
    runs = checked(method=method, dt=0.5)
    assert runs.sizes["replicate"] == runs.step_moved == 1
    assert "step halved to 0.25" in runs.step_check
    assert "Use a smaller dt" in runs.step_check


def test_without_chance_the_two_answers_are_eulers():
    assert "X at t = 2 went from 5062.5 to 5960.46" in checked(method="sde", dt=0.5).step_check


def test_a_step_longer_than_the_outputs_is_halved_from_their_spacing():
    assert "step halved to 0.5," in checked(method="binomial", dt=50).step_check


def test_a_coarse_tolerance_is_caught():
    assert "Use a smaller tolerance" in checked(method="tau", tolerance=0.5).step_check


def test_a_step_with_no_bias_passes():
    """Binomial steps are exact for decay. At 1% each, over 5 of 20 has a chance of 4e-8."""
    decay = km.Model(compartments={"X": 1000}, transitions={"d": "X -> @ X"}, time={"until": 5})
    options = {"method": "binomial", "dt": 1, "check_step": True}
    alarms = [km.simulate(decay, seed=laws.SEED + i, **options).step_moved for i in range(20)]
    assert sum(alarms) <= 5


def test_the_runs_are_those_without_the_check():
    plain = km.simulate(GROWTH, method="binomial", dt=0.5, replicates=7, seed=laws.SEED)
    assert checked(method="binomial", dt=0.5, replicates=7).equals(plain)


def test_methods_without_a_step_say_so():
    assert "has no step" in checked(method="exact").step_check
    assert checked(method="ode").step_moved == 0


def test_among_scenarios_the_one_that_moved_is_named():
    runs = checked("seir", method="binomial", dt=1, scenario=["baseline", "lockdown"], until=60)
    assert runs.step_moved == 1
    assert runs.step_check.startswith("lockdown: ")


@pytest.mark.parametrize("rate", ["where(4.321 < t < 4.322, 7000, 0)", "1 / sqrt(t)"])
def test_a_given_step_that_would_miss_a_pulse_or_a_pole_gets_a_warning(rate):
    model = km.Model(compartments={"X": 0}, transitions={"a": f"-> X @ {rate}"})
    with pytest.warns(km.KermackWarning, match="steps of dt = 0.1 can miss or exaggerate"):
        km.simulate(model, method="sde", until=5, dt=0.1)

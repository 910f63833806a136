"""Whatever a model file holds, the outcome is a result or a KermackError.

Set KERMACK_FUZZ_EFFORT=10 for a search ten times as long.
"""

import contextlib
import copy
import datetime
import os
import random
import re
import tomllib
import warnings

import pytest
import tomli_w
from caps import capped
from laws import SEED

import kermack as km
from kermack.model import library_names
from kermack.model.spec import METHODS

EFFORT = int(os.environ.get("KERMACK_FUZZ_EFFORT", "1"))

EVERY_KEY = """
name = "All"
doc = "Every key."
method = "sde"
infected = ["I"]
time = { unit = "day", start = 2020-03-01, until = 2020-03-03, every = 1, dt = 0.5 }
sde = { calculus = "ito", boundary = "clip" }
dimensions = { g = ["a", "b"], cell = { lattice = [1, 2], periodic = true } }
series.s = { file = "s.csv", time = "day", column = "level", interpolate = "step" }
compartments = { "S[g]" = { a = 9, b = 8 }, I = 1, "Z[cell]" = [[1, 2]] }
define = { force = "beta * s * I / 9" }
noise = { w = "white(sd = 0.1)" }
transitions = { infection = "S[g] -> I @ (force + w) * k[g, a] * S[g]" }
observe = { cases = "poisson(mean = I)" }
events = [
  { name = "x", doc = "y", at = [1], every = 1, until = 2, set = { beta = 1 } },
  { when = "I > 2", once = true, at_start = false, move = ["I -> @ 1"] },
]
[parameters]
beta = { value = 0.5, range = [0, 1], prior = "normal(mean = 0, sd = 1)", doc = "z" }
"k[g, g]" = [[1, "beta"], [0, 1]]
[scenarios.x]
doc = "x"
parameters = { beta = "beta / 2" }
events = [{ at = 1, move = "I -> @ 1" }]
"""
ODD = [True, 0, -1, 0.5, 1e308, -1e308, 1e-300, 2**63 - 1, float("nan"), float("inf")]
ODD += ["", "x", "t", "1/0", "\0", "9999-12-31", "'a'", [], [[]], [1, "a"], [{}], [[1, 2], 3]]
ODD += [{}, {"": 1}, {"value": {}}, {"file": "."}, {"file": 1}, datetime.date(1, 1, 1)]
ODD += [datetime.time(1), datetime.datetime(2020, 3, 2, tzinfo=datetime.UTC)]
WORDS = re.findall(
    r"\S+",
    """S I S[g] S[a] Z[cell] k[g,g] beta force s w t pi g j a cell row[cell] infection 0 1 2.5 1e308
    1e-320 2020-03-02 'a' + - * / ^ ** < == != and or not ( ( ) ) [ ] , = -> <-> @ for in if where(
    sum( min( mod( log( exp( sqrt( round( position( neighbors( white( poisson( mean sd""",
)


@pytest.fixture(scope="module", autouse=True)
def _beside_a_series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "s.csv").write_text("day,level\n0,1\n5,2\n")
    with contextlib.chdir(folder):
        yield


def attempt(text, method=None):
    """Whether the text loads. With a method, it is also run briefly."""
    model = None
    with warnings.catch_warnings(), capped():
        warnings.simplefilter("ignore", km.KermackWarning)
        try:
            model = km.loads(text)
            model._repr_html_()
            if method:
                start = model._spec.time.start
                km.simulate(model, method=method, times=[start + 1], seed=1, max_events=1e4)
        except km.KermackError:
            pass
        except Exception as error:
            error.add_note(f"With method {method}:\n{text}")
            raise
    return model is not None


def places(value, path=()):
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield (*path, key)
        if isinstance(value[key], dict | list):
            yield from places(value[key], (*path, key))


def changed(keys, path, value):
    holder = keys = copy.deepcopy(keys)
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    return tomli_w.dumps(keys)


@pytest.mark.long
def test_any_value_at_any_key():
    keys, rng = tomllib.loads(EVERY_KEY), random.Random(SEED)
    assert km.simulate(km.loads(EVERY_KEY), seed=1).I[0, 0] == 1
    most = min(len(ODD), 12 * EFFORT)
    texts = [changed(keys, path, x) for path in places(keys) for x in rng.sample(ODD, most)]
    loaded = [text for text in texts if attempt(text)]
    assert 0 < len(loaded) < len(texts) / 2
    for text in rng.sample(loaded, min(len(loaded), 5 * EFFORT)):
        attempt(text, rng.choice(["ode", "sde", "langevin"]))


@pytest.mark.parametrize(
    ("path", "form"),
    [
        (("define", "force"), "{}"),
        (("define", "force"), "sum({} for j in g)"),
        (("transitions", "infection"), "{} @ 1"),
        (("transitions", "infection"), "S[g] -> I @ {}"),
        (("events", 1, "when"), "{}"),
        (("events", 0, "at"), "{}"),
        (("observe", "cases"), "{}"),
        (("time", "until"), "{}"),
    ],
)
def test_any_words_in_an_expression(path, form):
    keys, rng = tomllib.loads(EVERY_KEY), random.Random(f"{SEED} {path} {form}")

    def word():
        if rng.random() < 0.8:
            return rng.choice(WORDS)
        codes = rng.choice([range(128), range(0xD800), range(0xE000, 0x110000)])  # no surrogates
        return "".join(map(chr, rng.choices(codes, k=rng.randrange(3))))

    phrases = [" ".join(word() for _ in range(rng.randrange(8))) for _ in range(40 * EFFORT)]
    loaded = [x for x in phrases if attempt(changed(keys, path, form.format(x)))]
    assert len(loaded) < len(phrases) / 2


def mutated(text, rng):
    pieces = re.findall(r"\w+(?:\.\w+)?|\s+|.", text)
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(pieces))
        alike = [x for x in pieces + WORDS if x[:1].isalnum() == pieces[at][:1].isalnum()]
        pieces[at] = rng.choice(["", rng.choice(alike), rng.choice(alike), f"-{pieces[at]}"])
    return "".join(pieces)


def test_damaged_library_models():
    rng = random.Random(SEED)
    originals = [EVERY_KEY, *(km.load(name).text for name in library_names())]
    texts = [mutated(rng.choice(originals), rng) for _ in range(500 * EFFORT)]
    loaded = [text for text in texts if attempt(text)]
    assert 0 < len(loaded) < len(texts)
    for text in rng.sample(loaded, 8 * EFFORT):
        attempt(text, rng.choice(METHODS))

import re
from dataclasses import astuple

import pytest

import kermack as km
from kermack.model import network_of
from kermack.model.infection import infection_of


def roles(transitions, **keys):
    """Of transitions named a, b, c, ..., with compartments in capitals and in order of name."""
    names = sorted(set(re.findall(r"\b[A-MO-Z]\w*", transitions)))
    model = km.Model(
        parameters={"off": 0},
        compartments=dict.fromkeys(names, 50),
        transitions=dict(zip("abcdefgh", transitions.split(";"), strict=False)),
        **keys,
    )
    return tuple(map(" ".join, astuple(infection_of(network_of(model)))[:4]))


@pytest.mark.parametrize(
    ("transitions", "expected"),
    [
        ("S -> I @ S*I; I -> S @ I", ("I", "S", "a", "")),
        ("S + I -> 2 I @ S*I; I -> R @ I; R -> S @ R", ("I", "S", "a", "")),
        ("S -> E @ S*I/(S+E+I+R); E -> I @ E; I -> R @ I; -> S @ S+E+I+R", ("E I", "S", "a", "")),
        ("S -> I @ S*I/(200-D); I -> D @ I", ("I", "S", "a", "")),
        ("S -> I @ S*I; I -> R @ I; -> M @ I+R; M -> S @ M", ("I", "S", "a", "")),
        ("S -> I @ S*(I + off*T); I -> T @ I; T -> R @ T", ("I T", "S", "a", "")),
        ("S -> I @ S*V/(S+I); U -> V @ U*I/(S+I); I -> S @ I; V -> @ V", ("I V", "S U", "a b", "")),
        ("S -> I @ S*W/(9+W); -> W @ I; W -> @ W; I -> @ I", ("I W", "S", "a", "")),
        ("S -> I @ S*I; S -> V @ S*I; V -> I @ V*I/9; V -> S @ V", ("I", "S V", "a c", "")),
        ("S -> I @ S*I; I -> R @ I; R -> I @ R*I", ("I", "R S", "a c", "")),
        ("S -> I @ S*I; I -> R @ I; R -> I @ R", ("I R", "S", "a", "")),
        ("S -> E @ S*I; E -> I @ E; E -> I @ E*I; I -> @ I", ("E I", "S", "a", "")),
        ("S -> I @ S*I; -> I @ I/9; S -> I @ S/9; -> I @ 1", ("I", "S", "a b", "c d")),
        ("S -> I @ S*I/P; I -> @ I; -> S @ P", ("I", "S", "a", "")),
        ("S -> I @ S*I/P; I + P -> @ I", ("I", "S", "a", "")),
        ("S -> S + I @ S*I; I -> @ I", ("I", "", "a", "")),
        ("-> I @ I; I -> R @ I; -> I @ 1", ("I", "", "a", "c")),
        ("I -> I + E @ I; E -> I @ E; I -> @ I", ("E I", "", "a", "")),
    ],
)
def test_textbook_models(transitions, expected):
    assert roles(transitions) == expected


def test_a_force_of_infection_in_a_definition():
    assert roles("S -> I @ force*S; I -> @ I", define={"force": "2*I"}) == ("I", "S", "a", "")


@pytest.mark.parametrize("name", ["two-towns", "lattice", "damped-sir", "campus-flu"])
def test_strata_noise_and_seasons(name):
    found = infection_of(network_of(km.load(name)))
    assert [x.upper() for x in found.infected + found.susceptible] == ["I", "S"]


def test_the_key_settles_what_is_unclear():
    both = "S -> I @ S*I; I -> R @ I; R -> I @ R*I; R -> I @ R"
    with pytest.raises(km.ModelError, match="'R' can both relapse and be infected anew"):
        roles(both)
    assert roles(both, infected=["I", "R"]) == ("I R", "S", "a", "")


@pytest.mark.parametrize(
    ("transitions", "keys", "message"),
    [
        ("A -> B @ A", {}, "no transition leads toward"),
        ("-> S @ S+I; S -> I @ S", {}, "births as well as infections"),
        ("S -> E @ S*I; E -> I @ E", {"infected": ["I"]}, "the latent ones too"),
    ],
)
def test_refusals_say_why(transitions, keys, message):
    with pytest.raises(km.ModelError, match=message):
        roles(transitions, **keys)

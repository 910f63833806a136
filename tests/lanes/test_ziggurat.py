"""What makes the ziggurat exact, and its rare branches made common."""

import laws
import numpy as np
import pytest
from lanes.harness import draw
from scipy import stats

from kermack import lanes
from kermack.lanes.samplers import EXPONENTIAL, NORMAL
from kermack.lanes.ziggurat import Ziggurat


@pytest.mark.parametrize("ziggurat", [EXPONENTIAL, NORMAL], ids=["exponential", "normal"])
def test_the_layers_are_equal_and_cover_the_curve(ziggurat):
    widths, heights = map(np.array, ziggurat.layers)
    power, corner = ziggurat.power, ziggurat.corner

    def curve(x):
        return np.exp(-(x**power) / power)

    areas = widths * np.diff(heights)
    np.testing.assert_allclose(areas, areas[0], rtol=1e-12)
    assert heights[-1] >= 1
    assert (curve(widths[1:]) <= heights[1:-1]).all()
    beyond = np.linspace(0, 30, 1000)
    assert (curve(corner + beyond) <= heights[1] * np.exp(-beyond / (widths[0] - corner))).all()

    sure = ((widths.view(np.int64) & 0xFFFF) ^ 0x8000) / 2**16 * widths
    assert (curve(sure) >= heights[1:])[sure > 0].all()
    assert sure[0] <= corner
    assert (sure / widths).mean() > 0.996


@pytest.mark.parametrize(
    ("ziggurat", "law"),
    [(Ziggurat(1, 2.1, layer_bits=2), stats.expon), (Ziggurat(2, 1.9, layer_bits=2), stats.norm)],
    ids=["exponential", "normal"],
)
def test_four_layers_give_the_same_law(ziggurat, law):
    """Half of these draws go through a wedge, the tail or a retry."""
    assert ziggurat.layers[1][-1] >= 1
    words = lanes.seed_streams(laws.SEED, np.arange(64))
    laws.assert_follows(draw(ziggurat.draw, words, 16_000).ravel(), law)

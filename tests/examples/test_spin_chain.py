"""The Landau–Lifshitz–Gilbert example finds the exact correlation of a Heisenberg chain."""

import math

import pytest
import spin_chain
from matplotlib import pyplot


@pytest.mark.slow
def test_neighbours_have_the_exact_correlation(tmp_path):
    picture = tmp_path / "picture.png"
    [(mean, error)] = spin_chain.main((1.0,), paths=16, duration=12.0, picture=picture)
    pyplot.close("all")
    # The bias is of first order: a fraction of σ²·dt = 0.016. Twice the temperature gives 0.16.
    allowed = 4 * error + 0.004
    assert abs(mean - (1 / math.tanh(1) - 1)) < allowed < 0.05
    assert picture.stat().st_size > 5000

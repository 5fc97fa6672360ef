"""The four-bead molecule finds the exact law of its dihedral angle."""

import math

import dihedral
import pytest
import torch
from matplotlib import pyplot


@pytest.mark.slow
def test_the_angle_has_the_law_of_a_rigid_molecule(tmp_path):
    density, error, exact = dihedral.main(20_000, picture=tmp_path / "picture.png")
    pyplot.close("all")
    # The bias is of second order, a part of dt² = 0.0025 of the density.
    allowed = 4 * error + 0.0025 * exact
    assert ((density - exact).abs() < allowed).all()
    phi = (torch.arange(480, device="cpu") + 0.5) * math.pi / 240
    with_springs = dihedral.exact_density(phi, rigid=False).view(24, -1).mean(1)
    assert ((density - with_springs).abs() > allowed).any()

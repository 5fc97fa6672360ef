"""Diffusions whose derivative is missing, infinite or only apparently so."""

import math
import warnings

import numpy as np
import pytest
import torch
from support import SDE, assert_close, both_ways, solve

import torchsde_manifold as tm
from torchsde_manifold.geometry.manifold import build_manifold
from torchsde_manifold.sdes.equation import Equation

EDGES = torch.linspace(-4, 4, 801, device="cpu")


def from_table(y):
    edges = EDGES.to(y)
    return (1 + 0.5 * edges.tanh())[torch.bucketize(y.contiguous(), edges).clamp(max=800)]


def from_numpy(function):
    return lambda y: torch.from_numpy(function(y.detach().cpu().numpy())).to(y)


UNSEEN = {
    "table": from_table,
    "numpy": from_numpy(lambda y: 1 + 0.5 * np.tanh(y)),
    "numpy step": lambda y: y.cos() * from_numpy(lambda y: np.where(y > 1, 2.0, 1.0))(y),
    "no_grad": torch.no_grad()(lambda y: 1 + 0.5 * y.tanh()),
    "detached later": lambda y: y.cos() + (y.detach() - 1).relu(),
    "where": lambda y: torch.where(y > 0, 1.5, 0.5),
    "small, far jump": lambda y: torch.where(y > 1, 0.05, 0.0) + 1 + y.sin() / 2,
    "among kinks": lambda y: torch.where(y > 0, y, 0).where(y < 0.5, 0.5) + 1 + (y > 1) * 0.2,
    "floor": lambda y: 1 + y.floor() / 10,
    "sign": lambda y: (y - 0.3).sign(),
    "remainder": lambda y: 1 + y % 1.3,
}
ORDINARY = {
    "clamp": lambda y: 1 + y.clamp(-0.5, 0.5),
    "where": lambda y: 1 + torch.where(y > 0, y, -y / 2),
    "mask": lambda y: 1 + (y > 0.3) * (y - 0.3),
    "steep": lambda y: 1 + torch.where(y > 0, 300 * y, 0).clamp(max=1),
    "root": lambda y: torch.where(y > -1, y + 1, 0).sqrt(),
    "periodic": lambda y: 2 + (y % math.tau).sin(),
    "sawtooth": lambda y: 1 + (y - y.round()).abs(),
    "interpolated": lambda y: torch.lerp(y.floor().cos(), (y.floor() + 1).cos(), y - y.floor()),
    "out of reach": lambda y: torch.where(y.abs() > 30, 0.0, 1.0),
    "another coordinate": lambda y: 1 + (y.roll(1, 1) > 0) * 0.5,
    "dropout": lambda y: 1 + torch.dropout(torch.where(y > 0, y, 0), 0.5, True),
}


def warnings_of(sde, y0, constraint=None, corrected=False):
    t = y0.new_zeros(())
    equation = Equation(sde, None, t, y0, None)
    constraint = constraint or tm.Unconstrained()
    manifold = build_manifold(constraint, equation.layout, y0, t, 1.0, None, None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        equation.check(t, y0, manifold, 1.0, corrected)
    return [str(warning.message) for warning in caught]


def ito(g, noise_type="diagonal", f=None):
    widen = torch.diag_embed if noise_type == "general" else lambda x: x
    return SDE(f, lambda t, y: widen(g(y)), noise_type, "ito")


FORMS = [("diagonal", torch.float32), ("general", torch.float64)]


@pytest.mark.parametrize(("noise_type", "dtype"), FORMS)
@pytest.mark.parametrize("name", UNSEEN)
def test_a_change_that_autograd_misses_is_reported(name, noise_type, dtype):
    (message,) = warnings_of(ito(UNSEEN[name], noise_type), torch.zeros(3, 2, dtype=dtype))
    assert "discontinuous" in message or "detached" in message


@pytest.mark.parametrize(("noise_type", "dtype"), FORMS)
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_diffusion_is_not(name, noise_type, dtype):
    assert not warnings_of(ito(ORDINARY[name], noise_type), torch.zeros(3, 2, dtype=dtype))


def test_the_search_follows_the_manifold_the_drift_and_tensors_for_each_path():
    pole, sizes = torch.tensor([[0.0, 0, 1]] * 20), torch.rand(20, 1) + 0.5
    hemispheres = ito(lambda y: sizes * torch.where(y[:, 2:] > 0, 1.0, 0.5).expand_as(y))
    assert warnings_of(hemispheres, pole, tm.Sphere())
    far = ORDINARY["out of reach"]
    assert warnings_of(ito(far, f=lambda t, y: 50 + 0 * y), pole)
    assert not warnings_of(ito(far, f=lambda t, y: -1000 * y), pole)


def test_euler_maruyama_needs_no_derivative():
    sde, y0 = ito(UNSEEN["no_grad"]), torch.ones(3, 2)
    assert not warnings_of(sde, y0, corrected=True)
    with pytest.raises(ValueError, match="detached"):
        warnings_of(sde, y0)


ROOTS = {
    "method": lambda v: v.sqrt(),
    "operator": lambda v: v**0.5,
    "learnable power": lambda v: torch.pow(v, torch.tensor(0.5, requires_grad=True)),
}


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
@pytest.mark.parametrize("root", ROOTS)
def test_a_root_at_its_boundary_spoils_no_other_coordinate(root, noise_type):
    size = torch.tensor(2.0, requires_grad=True)

    def g(y):
        return size * torch.stack([y[:, 0], ROOTS[root](y.prod(1).clamp(min=0))], 1)

    y, t = torch.tensor([[1.0, 1], [1, 0], [1, -1]], requires_grad=True), torch.tensor(0.0)
    drift, _ = Equation(ito(g, noise_type), None, t, y, None).coefficients(t, y, torch.ones(3, 2))
    assert_close(drift, [[-2, -1], [-2, 0], [-2, 0]])
    assert_close(torch.autograd.grad(drift.sum(), size)[0], -7)


@both_ways
def test_wright_fisher_paths_may_reach_the_boundary(compiled):
    """E[y(1 − y)] decays as exp(−t). Its standard error is 0.0016, and dt adds less than 0.003."""
    sde = ito(lambda y: (y * (1 - y)).clamp(min=0).sqrt()[:, :, None], "scalar")
    sde.constraint = tm.Unconstrained()
    y = solve(sde, torch.full((4000, 1), 0.5), [0, 1], 0.01, compiled=compiled)[-1]
    assert_close((y * (1 - y)).mean(), 0.25 / math.e, 0.01)

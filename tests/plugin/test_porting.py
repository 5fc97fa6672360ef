"""What a model that was written for torchsde meets."""

import inspect
import math

import pytest
import torch
import torchsde
from support import SDE, assert_close, on_sphere, unit_sphere

import torchsde_manifold as tm


@pytest.mark.parametrize("integrate", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize(("constraint", "method"), [(tm.Sphere(), "heun"), (unit_sphere, None)])
def test_a_stock_method_says_that_it_ignores_the_constraint(constraint, method, integrate):
    def run(**attributes):
        bm = torchsde.BrownianInterval(0, 0.2, (3, 3), device=torch.get_default_device(), entropy=1)
        return integrate(SDE(**attributes), torch.eye(3), [0, 0.2], bm, method, dt=0.1)

    with pytest.warns(RuntimeWarning, match="ignores the SDE's `constraint`"):
        ys = run(constraint=constraint)
    assert torch.equal(ys, run()) and torch.equal(ys, run(constraint="a label"))


def test_logqp_takes_the_bm_that_stock_methods_need():
    bm = torchsde.BrownianInterval(0, 0.2, (2, 4), torch.float64, torch.get_default_device())
    sde = SDE(h=lambda t, y: y, constraint=tm.Unconstrained())
    ys, _ = torchsde.sdeint(sde, torch.zeros(2, 3), [0, 0.2], bm, dt=0.1, logqp=True)
    assert_close(ys[-1], bm(0, 0.2)[:, :3])
    with pytest.raises(ValueError, match="4 channels"):
        torchsde.sdeint(sde, torch.zeros(2, 3), [0, 0.2], bm, dt=0.1)


def test_the_entry_points_may_be_wrapped_and_inspected(monkeypatch):
    stock = torchsde.sdeint_adjoint
    assert "adjoint_params" in inspect.signature(stock).parameters and "adjoint" in stock.__doc__
    monkeypatch.setattr(torchsde, "sdeint_adjoint", lambda *args, **named: stock(*args, **named))
    sde = tm.Diffusion(tm.Unconstrained(), lambda t, y: y, 0.0)
    ys = torchsde.sdeint_adjoint(sde, torch.ones(1, 1), [0, 0.2], dt=0.02)
    assert_close(ys[-1], math.exp(0.2), 1e-4)


def test_wrong_arguments_are_reported_as_torchsde_does():
    with pytest.raises(TypeError, match="'ts'"):
        torchsde.sdeint(tm.Diffusion(unit_sphere), torch.eye(3))
    with pytest.warns(UserWarning, match="Unexpected arguments.*step") as caught:
        torchsde.sdeint(tm.Diffusion(unit_sphere), torch.eye(3), [0], step=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("on_failure", ["raise", "nan"])
@pytest.mark.parametrize("integrate", [torchsde.sdeint, torchsde.sdeint_adjoint])
def test_logqp_is_the_trapezoid_rule_on_each_interval(integrate, on_failure):
    """With the rate (gain·t)²/2, the rule's error is known too."""
    gain = torch.nn.Parameter(torch.tensor(2.0))
    sde = SDE(h=lambda t, y: gain * t + 0 * y, constraint=tm.Unconstrained(), gain=gain)
    ts, options = torch.tensor([0, 0.1, 0.4, 0.5, 0.6, 1.5]), {"on_failure": on_failure}
    _, kl = integrate(sde, torch.zeros(2, 1), ts, dt=0.1, logqp=True, options=options)
    exact = 2 * (ts**3 / 3 + ts * 0.1**2 / 6).diff()
    assert_close(kl, exact[:, None])
    weights = torch.rand(5)
    assert_close(torch.autograd.grad(kl[:, 0] @ weights, gain)[0], exact @ weights)


@pytest.mark.parametrize("bad_from", [0.05, 0.15])
def test_a_prior_that_is_not_finite_is_named(bad_from):
    sde = SDE(h=lambda t, y: y.roll(1, 1) * (bad_from - t).sqrt(), constraint=tm.Sphere())
    with pytest.raises(tm.ProjectionError, match="prior drift"):
        torchsde.sdeint(sde, on_sphere(3), [0, 0.2], dt=0.1, logqp=True)

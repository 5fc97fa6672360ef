"""The ways to write an SDE: names, products, shapes, complex numbers and in-place code."""

import pytest
import torch
import torchsde
from support import SDE, Increments, assert_close, both_ways, on_sphere, solve, unit_sphere
from torch import nn

import torchsde_manifold as tm

SHAPE = (2, 3)
WEIGHTS = torch.linspace(-1, 1, 12, device="cpu").reshape(6, 2)
FLAT = {
    "diagonal": lambda t, y: (y.roll(1, 1) * y).cos() / 2,
    "scalar": lambda t, y: y.roll(1, 1).sin()[:, :, None],
    "additive": lambda t, y: WEIGHTS.to(y).expand(len(y), 6, 2),
    "general": lambda t, y: (y[:, :, None] * WEIGHTS.to(y)).cos() / 2,
}


def run(sde, y0, method="cmp", compiled=False, ts=(0, 0.04), **settings):
    torch.manual_seed(1)
    options = {"compile": compiled}
    return torchsde.sdeint(sde, y0, ts, dt=0.02, method=method, options=options, **settings)


def flat_sde(noise_type, constraint=unit_sphere):
    more = {"h": lambda t, y: -y.flip(1), "constraint": constraint}
    return SDE(lambda t, y: y.cos(), FLAT[noise_type], noise_type, "ito", **more)


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("written_as", ["g", "g_prod"])
@pytest.mark.parametrize("noise_type", FLAT)
def test_a_shaped_state_moves_like_its_flat_form(noise_type, written_as, method):
    flat, y0 = flat_sde(noise_type), on_sphere(4, 6)

    def shaped(function):
        return lambda t, y: function(t, y.flatten(1)).unflatten(1, SHAPE)

    sde = SDE(shaped(flat.f), shaped(flat.g), noise_type, "ito", h=shaped(flat.h))
    sde.constraint = lambda y: unit_sphere(y.flatten(1))
    if written_as == "g_prod":
        g, sde.g, sde.noise_size = sde.g, None, 2
        formula = "bij,bij->bij" if noise_type == "diagonal" else "bijk,bk->bij"
        sde.g_prod = lambda t, y, dw: torch.einsum(formula, g(t, y), dw)
    ys, kl = run(sde, y0.unflatten(1, SHAPE), method, logqp=True)
    expected = run(flat, y0, method, logqp=True)
    assert_close(ys, expected[0].unflatten(2, SHAPE))
    assert_close(kl, expected[1])


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_a_complex_state_moves_like_its_real_form(noise_type, method):
    def g(t, z):
        entries = 0.5j * z.conj() * z.roll(1, 1) + 0.3
        return entries if noise_type == "diagonal" else torch.stack([entries, z], 2)

    def real(function):
        def wrapped(t, y):
            value = function(t, torch.complex(y[:, ::2], y[:, 1::2]))
            value = torch.diag_embed(value) if function is g and value.dim() == 2 else value
            return torch.stack([value.real, value.imag], 2).flatten(1, 2)

        return wrapped

    f, h, y0 = lambda t, z: 1j * z, lambda t, z: z.flip(1), on_sphere(4, 6)
    sde = SDE(f, g, noise_type, "ito", h=h, constraint=tm.Sphere())
    zs, kl = run(sde, torch.view_as_complex(y0.view(4, 3, 2)), method, logqp=True)
    twin = SDE(real(f), real(g), "general", "ito", h=real(h), constraint=tm.Sphere())
    expected = run(twin, y0, method, logqp=True)
    assert_close(torch.view_as_real(zs).flatten(2), expected[0])
    assert_close(kl, expected[1])


@pytest.mark.parametrize("size", [None, 2.5, -1])
def test_a_product_alone_needs_a_noise_size(size):
    sde = SDE(noise_type="general", g_prod=lambda t, y, dw: y, constraint=unit_sphere)
    sde.g, sde.noise_size = None, size
    with pytest.raises(ValueError, match="noise_size"):
        run(sde, on_sphere(2))


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_noise_without_channels_is_no_noise(sde_type, method):
    sde, y0 = flat_sde("general"), on_sphere(4, 6)
    sde.g, sde.sde_type = lambda t, y: y[:, :, None][:, :, :0], sde_type
    ys, kl = run(sde, y0, method, logqp=True)
    assert_close(ys, run(tm.Diffusion(unit_sphere, sde.f, 0.0), y0, method))
    assert_close(kl, 0)


@both_ways
def test_code_that_works_in_place_leaves_the_state_alone(compiled):
    def results(in_place):
        relu, scale = nn.ReLU(in_place), torch.tensor(0.5, requires_grad=True)
        sde = SDE(lambda t, y: relu(y) * scale, lambda t, y: relu(y).cos(), sde_type="ito")
        sde = tm.ConstrainedSDE(sde, tm.Sphere())
        ys = run(sde, y0, "cep", compiled)
        return ys, *torch.autograd.grad(ys.sin().sum(), scale)

    y0 = on_sphere(4)
    before = y0.clone()
    for actual, expected in zip(results(True), results(False), strict=True):
        assert_close(actual, expected.detach())
    assert torch.equal(y0, before)


def test_times_increments_and_a_potential_s_argument_are_safe_too():
    y0, bm = on_sphere(4), Increments.random(2, 4, 3, 0.02)
    plain = SDE(lambda t, y: (t + 1) * y.cos(), g_prod=lambda t, y, dw: 2 * dw)
    writing = SDE(lambda t, y: t.add_(1) * y.cos_(), g_prod=lambda t, y, dw: dw.mul_(2))
    assert_close(*(run(tm.ConstrainedSDE(x, unit_sphere), y0, bm=bm) for x in (writing, plain)))
    potentials = (lambda y: y.exp_().sum(1)), (lambda y: y.exp().sum(1))
    assert_close(*(run(tm.Langevin(unit_sphere, v), y0) for v in potentials))


def test_code_that_starts_to_work_in_place_is_refused():
    sde = tm.Diffusion(unit_sphere, lambda t, y: y.mul_(2) if t > 0.1 else y)
    with pytest.raises(ValueError, match="in place"):
        solve(sde, on_sphere(2))


@pytest.mark.parametrize("name", ["forward", "__call__"])
def test_the_wrapper_passes_on_names_that_every_module_has(name):
    class Model(SDE):
        def forward(self, t, y):
            return y.roll(1, 1)

    model, y0 = Model(), on_sphere(2)
    expected = run(tm.Diffusion(unit_sphere, model), y0)
    assert_close(run(tm.ConstrainedSDE(model, unit_sphere), y0, names={"drift": name}), expected)
    with pytest.raises(ValueError, match="no such method"):
        run(tm.ConstrainedSDE(SDE(), unit_sphere), y0, names={"drift": "forward"})


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("shape", [(), (3,), (2, 1), (2, 3), (4, 1, 1)])
def test_sigma_broadcasts_against_the_state(shape, method):
    sigma, y0 = torch.rand(shape) + 0.2, on_sphere(8).view(4, *SHAPE)
    written_out = SDE(g=lambda t, y: (1 + t) * sigma.expand(4, *SHAPE), constraint=tm.Sphere())
    scheduled = tm.Diffusion(tm.Sphere(), sigma=lambda t: (1 + t) * sigma)
    assert_close(run(scheduled, y0, method), run(written_out, y0, method))
    written_out.g = lambda t, y: sigma.expand(4, *SHAPE)
    assert_close(
        run(tm.Diffusion(tm.Sphere(), sigma=sigma), y0, method), run(written_out, y0, method)
    )


def test_a_wrong_sigma_is_refused_by_name():
    with pytest.raises(ValueError, match="strength has shape"):
        run(tm.Diffusion(unit_sphere, sigma=torch.eye(3)), on_sphere(4))
    with pytest.raises(TypeError, match="t alone"):
        tm.Diffusion(unit_sphere, sigma=lambda t, y: y)


@both_ways
def test_a_schedule_backwards_and_with_times_for_each_path(compiled):
    """With σ = a·t the move is a·Σ t ΔW over the midpoints."""
    slope = torch.tensor(2.0, requires_grad=True)
    sde, y0 = tm.Diffusion(tm.Unconstrained(), sigma=lambda t: slope * t), torch.zeros(2, 1)
    ts = torch.tensor([[1.0, 3.0], [0.99, 2.98]])
    unit = run(tm.Diffusion(tm.Unconstrained()), y0, ts=ts)[-1]
    y = run(sde, y0, compiled=compiled, ts=ts)[-1]
    expected = ts.mean(0)[:, None] * unit
    assert_close(y, 2 * expected)
    assert_close(torch.autograd.grad(y.sum(), slope)[0], expected.sum())


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_a_solve_backwards_is_a_solve_forwards_with_the_drift_reversed(sde_type, method):
    sde, y0 = flat_sde("diagonal"), on_sphere(4, 6)
    sde.sde_type = sde_type
    backwards = run(sde, y0, method, ts=(0.04, 0), logqp=True)
    sde.f, sde.h = (lambda t, y: -y.cos()), (lambda t, y: y.flip(1))
    for actual, expected in zip(backwards, run(sde, y0, method, logqp=True), strict=True):
        assert_close(actual, expected)

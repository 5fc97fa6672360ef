"""Derivatives through a constraint's methods: `torch.func`, compiled modules, the divergence."""

import pytest
import torch
from support import SDE, assert_close, on_sphere, solve, unit_sphere
from torch import func, nn
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian

import torchsde_manifold as tm

CONSTRAINTS = {
    "plain": lambda: tm.Constraint(lambda y: (y**4).sum(-1) - 1),
    "two rows": lambda: tm.Sphere() & (lambda y: y[:, 0] - y[:, 1] ** 2),
    "part": lambda: tm.Constraint(unit_sphere).on([0, 2]),
}


@pytest.mark.parametrize("method", ["tangent", "project", "distance", "jacobian"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_torch_func_agrees_with_autograd(name, method):
    constraint = CONSTRAINTS[name]()
    points = constraint.project(torch.randn(2, 3)) + 0.05 * torch.randn(2, 3)

    def call(y):
        return getattr(constraint, method)(*[y, y.roll(1, -1)][: 1 + (method == "tangent")])

    def total(y):
        return call(y).sin().sum()

    expected = torch.stack([jacobian(call, y) for y in points])
    assert_close(func.vmap(call)(points), call(points))
    for transform in (func.jacrev, func.jacfwd):
        assert_close(func.vmap(transform(call))(points), expected, 1e-10)
    assert_close(func.hessian(total)(points[0]), hessian(total, points[0]), 1e-8)
    with forward_ad.dual_level():
        pushed = forward_ad.unpack_dual(call(forward_ad.make_dual(points[0], points[1]))).tangent
    assert_close(pushed, expected[0] @ points[1], 1e-10)


def test_torch_func_reaches_a_constraints_own_numbers():
    def length(radius):
        return tm.Constraint(lambda y: (y * y).sum(-1) - radius**2).project(torch.ones(3)).norm()

    assert_close(func.vmap(func.grad(length))(torch.tensor([1.0, 3.0])), 1, 1e-10)


@pytest.mark.parametrize("role", ["constraint", "potential", "diffusion"])
@pytest.mark.slow
def test_a_module_under_torch_compile_has_its_plain_gradient(role):
    net = nn.Sequential(nn.Linear(3, 3), nn.Tanh())

    def gradient(module):
        sde = {
            "constraint": tm.Diffusion(lambda y: unit_sphere(y) * (4 + module(y).sum(-1))),
            "potential": tm.Langevin(tm.Sphere(), lambda y: module(y).sum(-1)),
            "diffusion": tm.ConstrainedSDE(
                SDE(g=lambda t, y: module(y), sde_type="ito"), tm.Sphere()
            ),
        }[role]
        return torch.autograd.grad(solve(sde, torch.eye(3), [0, 0.05]).sum(), net[0].weight)[0]

    graphs = []
    assert_close(gradient(torch.compile(net, backend="aot_eager")), gradient(net))
    torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(1) or graph)(
        torch.ones(1)
    )
    assert graphs, "compilation must be on again after the solve"
    torch.compiler.reset()


@pytest.mark.parametrize("method", ["cep", "cmp"])
@pytest.mark.parametrize("power", [1.5, 2.5, 3.5])
def test_a_fractional_power_has_a_gradient_on_an_axis(power, method):
    def height(push):
        sde = tm.Diffusion(
            tm.PowerSurface(power), lambda t, y: push * torch.eye(3)[[1, 1]], [0.1, 0.1, 0.0]
        )
        y0 = torch.tensor([[0.5 ** (1 / power)] * 2 + [0.0]] * 2)
        return solve(sde, y0, method=method)[-1, :, 1].mean()

    push = torch.tensor(1.0, requires_grad=True)
    height(push).backward()
    assert_close(push.grad, (height(1 + 1e-5) - height(1 - 1e-5)) / 2e-5, 1e-8)


def upwards(y):
    return torch.eye(y.shape[-1])[-1].expand_as(y)


@pytest.mark.parametrize("make", [tm.Sphere, lambda: tm.Constraint(unit_sphere)])
def test_divergence_of_a_gradient_is_the_laplacian(make):
    """A coordinate on the sphere in five dimensions has the eigenvalue −4."""
    y = on_sphere(6, 5)
    assert_close(make().divergence(upwards, y), -4 * y[:, -1])
    assert_close(make().divergence(lambda y: y * y.sum(-1, keepdim=True), y), 0)
    with torch.inference_mode():
        assert_close(make().divergence(upwards, y[0].clone()), -4 * y[0, -1])


def test_divergence_sums_over_coupled_copies():
    """The gradient of the energy y₁·y₂ of two spins has the divergence −4 y₁·y₂."""
    y = on_sphere(10).reshape(5, 2, 3)
    expected = -4 * (y[:, 0] * y[:, 1]).sum(-1)
    assert_close(tm.Sphere().divergence(lambda y: y.flip(1), y), expected)
    plain = tm.Constraint(unit_sphere, ndim=2)
    assert_close(plain.divergence(lambda y: y.flip(1), y), expected)


def test_divergence_on_rotations_and_on_a_moving_sphere():
    """The trace of a rotation in three dimensions has the eigenvalue −1."""
    rotations = tm.SpecialOrthogonal(3)
    x = rotations.project(torch.randn(4, 3, 3))
    trace = x.diagonal(dim1=1, dim2=2).sum(1)
    assert_close(rotations.divergence(lambda x: torch.eye(3).expand_as(x), x), -trace)
    moving = tm.Constraint(lambda t, y: (y * y).sum(-1) - t**2, time_dependent=True)
    y = 2 * on_sphere(4)
    assert_close(moving.divergence(upwards, y, t=2.0), -2 * y[:, 2] / 4)


def test_hutchinsons_estimate_has_the_exact_mean():
    surface, matrix = tm.Spheroid(0.5), torch.randn(3, 3)
    y = surface.project(torch.randn(1, 3))

    def field(y):
        return (y @ matrix).sin()

    exact, samples = surface.divergence(field, y), surface.divergence(field, y.expand(5000, 3), 2)
    error = samples.std() / 5000**0.5
    assert (samples.mean() - exact).abs() < 4 * error < 0.1 * exact.abs()
    assert_close(surface.divergence(field, y, 3**0.5 * torch.eye(3)[:, None]), exact)
    for probes in (0, torch.ones(1, 3)):
        with pytest.raises(ValueError, match="probes"):
            surface.divergence(field, y, probes)
    with pytest.raises(ValueError, match="field"):
        surface.divergence(unit_sphere, y)


def test_divergence_refuses_a_field_that_autograd_cannot_see():
    net, y = nn.Linear(3, 3), on_sphere(4)
    for field in (torch.no_grad()(lambda y: y.roll(1, 1)), lambda y: net(y.detach())):
        with pytest.raises(ValueError, match="detached"):
            tm.Sphere().divergence(field, y)
    constant = tm.Sphere().divergence(lambda y: net.bias.expand_as(y), y)
    assert_close(constant, -2 * y @ net.bias.detach())


def test_divergence_is_differentiable():
    def divergence(y, matrix, c):
        surface = tm.Constraint(lambda y: (y * y * c).sum(-1) - 1)
        return surface.divergence(lambda y: (y @ matrix).tanh(), y)

    inputs = on_sphere(2), torch.randn(3, 3), torch.rand(3) + 1
    assert torch.autograd.gradcheck(
        divergence, [x.requires_grad_() for x in inputs], fast_mode=True
    )

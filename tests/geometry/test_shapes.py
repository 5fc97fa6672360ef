"""Constraints on states with several axes, and with a time or a coefficient for each path."""

import pytest
import torch
import torchsde
from support import assert_close, both_ways_in_ci, on_sphere, solve, unit_sphere
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm

# A constraint, and the shape of one copy.
COPIES = {
    "sphere": (lambda: tm.Sphere(2.0, [1.0, 0, 0]), (3,)),
    "quadric": (lambda: tm.Quadric([[2.0, 1.0], [0.0, 3.0]], [0.5, -0.2], -2), (2,)),
    "spheroid": (lambda: tm.Spheroid(0.7), (3,)),
    "catenoid": (tm.Catenoid, (3,)),
    "power": (lambda: tm.PowerSurface(2.5, [1.0, 2.0]), (2,)),
    "torus": (lambda: tm.Torus(2, 1), (3,)),
    "frames": (lambda: tm.Stiefel(3, 2), (3, 2)),
    "flat rotations": (lambda: tm.SpecialOrthogonal(2), (4,)),
    "dumbbell": (lambda: tm.FixedDistances([(0, 1)], 2.0), (2, 3)),
    "cylinder": (lambda: tm.Sphere().on([2, 0]), (3,)),
    "circle": (lambda: tm.Sphere() & (lambda y: y[..., 2] - 0.3 * y[..., 0]), (3,)),
    "free": (tm.Unconstrained, (2,)),
}


class Operators(TorchDispatchMode):
    count = elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.count += 1
        self.elements += result.numel() if isinstance(result, torch.Tensor) else 0
        return result


def swirl(t, y):
    return y.roll(1, -1).sin()


@pytest.mark.parametrize("name", COPIES)
def test_copies_move_as_separate_paths_do(name):
    make, shape = COPIES[name]
    sde = tm.Diffusion(make(), swirl, sigma=0.0)
    y0 = sde.constraint.project(torch.randn(2, 3, 2, *shape)).requires_grad_()
    together, apart = solve(sde, y0), solve(sde, y0.flatten(0, 2))
    assert_close(together.flatten(1, 3), apart.detach())
    assert_close(*(torch.autograd.grad(ys.sin().sum(), y0)[0] for ys in (together, apart)), 1e-10)


@pytest.mark.parametrize("name", ["torus", "frames", "cylinder", "circle"])
def test_copies_take_no_more_operators_and_linear_memory(name):
    make, shape = COPIES[name]

    def work(copies):
        sde = tm.Diffusion(make(), sigma=0.1)
        y0, runs = sde.constraint.project(torch.randn(2, copies, *shape)), []
        for steps in (1, 2):
            with Operators() as mode:
                solve(sde, y0, [0, 0.01 * steps], 0.01, projection_iterations=3)
            runs.append(torch.tensor([mode.count, mode.elements]))
        return runs[1] - runs[0]

    work(20), work(200)  # Patterns are analysed once.
    few, many = work(20), work(200)
    assert many[0] == few[0] and many[1] <= 10.5 * few[1]


@both_ways_in_ci
def test_a_shaped_state_has_the_paths_of_its_flat_form(compiled):
    y0 = on_sphere(8).reshape(4, 2, 3)
    flat = tm.Diffusion(lambda y: unit_sphere(y.unflatten(1, (2, 3))))
    expected = solve(flat, y0.flatten(1))
    for constraint in (tm.Sphere(), unit_sphere):
        assert_close(solve(tm.Diffusion(constraint), y0, compiled=compiled).flatten(2), expected)


def test_methods_follow_ndim():
    def gap(x):
        return x.mT @ x - torch.eye(2)

    plain, frames = tm.Constraint(gap, ndim=2), tm.Stiefel(3, 2)
    y, v = torch.randn(2, 5, 4, 3, 2)
    assert plain.jacobian(y).shape == (5, 4, 4, 3, 2) and plain.distance(y[0, 0]).shape == ()
    assert_close(plain.tangent(y, v), frames.tangent(y, v), 1e-10)
    u, _, vh = torch.linalg.svd(y, full_matrices=False)
    assert_close(plain.project(y), u @ vh, 1e-10)
    both = plain & tm.Constraint(lambda x: x[:, 0, 0], ndim=2)
    assert_close(both(both.project(y)), torch.zeros(5, 4, 5))
    with pytest.raises(ValueError, match="too few axes"):
        plain.project(torch.ones(6))
    with pytest.raises(ValueError, match="ndim"):
        tm.Constraint(gap, ndim=0)


def test_closed_forms_get_the_users_shape():
    class Unit(tm.Constraint):
        ndim = 2

        def forward(self, y):
            return y.detach().square().sum((1, 2)) - 1

        def jacobian(self, y):
            return 2 * y

        def project(self, y):
            return y.div_(torch.linalg.matrix_norm(y, keepdim=True))

    y0 = on_sphere(3, 4)
    ys = solve(tm.Diffusion(Unit()), y0.reshape(3, 2, 2))
    assert_close(ys.flatten(2), solve(tm.Diffusion(tm.Sphere()), y0))


@pytest.mark.parametrize("part", [False, True])
def test_complex_copies(part):
    z0 = torch.nn.functional.normalize(torch.randn(3, 2, 2, dtype=torch.complex128), dim=-1)
    real = tm.Sphere().on([0, 1]) if part else tm.Sphere()
    sphere = tm.Sphere(1.0, 0.0).on([0]) if part else tm.Sphere()
    z0 = sphere.project(z0)
    expected = solve(tm.Diffusion(real), torch.view_as_real(z0).flatten(2))
    assert_close(torch.view_as_real(solve(tm.Diffusion(sphere), z0)).flatten(3), expected)


SIZED = {
    "radius": lambda x: tm.Sphere(x),
    "c": lambda x: tm.Spheroid(x),
    "major": lambda x: tm.Torus(x + 1, 0.8),
    "minor": lambda x: tm.Torus(3.0, x),
    "f0": lambda x: tm.Quadric(torch.eye(3), f0=-x),
}


@pytest.mark.parametrize("name", SIZED)
@pytest.mark.parametrize("paths", [3, 9])
def test_a_column_gives_each_path_its_coefficient(name, paths):
    sizes, points = torch.linspace(1, 2, paths), torch.randn(paths, 3)
    y0 = SIZED[name](sizes[:, None]).project(points)
    ys = solve(tm.Diffusion(SIZED[name](sizes[:, None]), swirl, 0.0), y0)
    for path in (0, paths - 1):
        alone = tm.Diffusion(SIZED[name](sizes[path]), swirl, 0.0)
        assert_close(ys[:, path], solve(alone, y0[path, None])[:, 0])
    with pytest.raises(ValueError, match=f"`{name}`"):
        solve(tm.Diffusion(SIZED[name](sizes[:2])), y0)


def test_each_copy_may_have_its_radius():
    radii = torch.tensor([1.0, 2.0, 3.0, 4.0])
    y0 = tm.Sphere(radii).project(torch.randn(9, 4, 3))
    assert_close(solve(tm.Diffusion(tm.Sphere(radii), sigma=0.3), y0).norm(dim=-1), radii)


def growing(t, y):
    return (y * y).sum(-1, keepdim=True) - (1 + t) ** 2


@both_ways_in_ci
@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_each_path_may_have_its_time(shape, compiled):
    moving = tm.Constraint(growing, time_dependent=True)
    ts = torch.stack([torch.linspace(0, 0.1, 9), torch.linspace(0.3, 0.25, 9)])
    times = ts.reshape(2, 9, *[1] * len(shape))
    y0 = moving.project(torch.randn(9, *shape), t=times[0])
    ys = solve(tm.Diffusion(moving, sigma=0.0), y0, ts, compiled=compiled)
    assert_close(ys[1], y0 * (1 + times[1]) / (1 + times[0]))
    assert_close(moving.distance(ys, t=times), 0)


def test_times_that_broadcast_across_paths_are_named():
    moving = tm.Constraint(lambda t, y: unit_sphere(y) - t, time_dependent=True)
    with pytest.raises(ValueError, match=r"`t`.*keepdim"):
        torchsde.sdeint(tm.Diffusion(moving), on_sphere(4), torch.tensor([[0.0] * 4, [1.0] * 4]))

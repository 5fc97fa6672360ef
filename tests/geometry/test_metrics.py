"""Equations under a metric, against dense formulas, charts and finite differences."""

import copy
import pickle

import pytest
import torch
import torchsde
from metric_cases import (
    CONSTRAINTS,
    KINDS,
    assert_generates_langevin,
    bonds,
    case,
    generator,
    inner_of,
    jacobian,
    make_metric,
    manifold_of,
    observable,
    potential,
    quartic,
    right_inverse,
    spd,
    times,
)
from support import SDE, Increments, assert_close, diffusion_of, on_sphere, solve
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm

Y0 = ((2 / 3, 2 / 3, 1 / 3), (1 / 3, 2 / 3, 2 / 3), (2 / 3, -1 / 3, 2 / 3))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [name for name in CONSTRAINTS if name != "free"])
def test_every_linearization_follows_the_metric(name, kind):
    plain, measured, dense, y = case(name, kind)
    (manifold, t), flat = manifold_of(measured, y), y.flatten(1)
    here, rows, v = manifold.linearize(t, flat), jacobian(plain, y), torch.randn_like(flat)
    change = times(rows, v)
    normal = times(right_inverse(rows, dense(flat)), change)
    assert_close(here.apply(v), change, 1e-10)
    assert_close(here.solve(change), normal, 1e-10)
    assert_close(here.tangent(v), v - normal, 1e-10)
    assert_close(here.sensitivity(v.abs()), times(rows.abs(), v.abs()), 1e-10)
    assert_close(measured.tangent(y, v.view_as(y)).flatten(1), v - normal, 1e-10)
    # A short move along the metric's normals is undone, which a Euclidean projection does not do.
    moved = flat + 1e-5 * normal
    assert_close(measured.project(moved.view_as(y)), y, 2e-8)
    assert_close(manifold.normal(t, moved, flat), flat, 2e-8)
    assert measured.has_metric and not plain.has_metric


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *[("torus", kind) for kind in KINDS[::2]],
        *[(name, "varying matrices") for name in ("one row", "free", "spheres")],
        *[(name, "varying weights") for name in ("dense", "redundant", "bonds", "part", "spheres")],
        ("sphere", "weights"),
        ("frames", "weights"),
        ("blocks", "matrix per site"),
    ],
)
def test_langevin_has_the_generator_of_the_metric(name, kind):
    plain, measured, dense, y = case(name, kind, 1)
    assert_generates_langevin(measured, plain, inner_of(dense), y)


@pytest.mark.parametrize("plain", [tm.Sphere(), tm.Unconstrained()], ids=["spheres", "free"])
@pytest.mark.parametrize("shift", [0, 1], ids=["within sites", "across sites"])
def test_one_pass_serves_all_sites_only_where_the_metric_keeps_within_them(plain, shift):
    def weights(y):
        return (0.5 * y.roll(shift, 1).roll(1, 2)).exp()

    y, measured = on_sphere(4)[None], plain.with_metric(weights, ndim=2)
    if plain(y).numel():
        assert (manifold_of(measured, y)[0].sites is None) == bool(shift)
    inner = inner_of(lambda x: weights(x.view(-1, 4, 3)).flatten(1).diag_embed())
    assert_generates_langevin(measured, plain, inner, y)


def projected_generator(sde, plain, dense, y, channels):
    """That of dX = P(a dt + B∘dW), from dense projectors and finite differences."""
    shape, t, h = y.shape[1:], torch.tensor(0.0), 1e-5

    def columns(x):
        g = sde.g(t, x)
        return g.flatten(1).diag_embed()[0] if sde.noise_type == "diagonal" else g[0]

    def projector(x):
        rows = jacobian(plain, x)
        return torch.eye(y.numel()) - (right_inverse(rows, dense(x.flatten(1))) @ rows)[0]

    def along(function, x, v):
        return (function(x + h * v.view(shape)) - function(x - h * v.view(shape))) / (2 * h)

    def slope(x):
        return torch.autograd.functional.jacobian(observable, x).flatten()

    drift = sde.f(t, y).flatten()
    if sde.sde_type == "ito":
        drift = drift - sum(along(columns, y, b)[:, k] for k, b in enumerate(columns(y).T)) / 2
    fields = (projector(y) @ columns(y)).T
    assert len(fields) == channels
    second = [along(lambda x: slope(x) @ projector(x) @ columns(x), y, b) for b in fields]
    return slope(y) @ projector(y) @ drift + torch.stack(second).trace() / 2


@pytest.mark.parametrize(
    ("name", "kind", "noise_type", "sde_type"),
    [
        ("sphere", "weights", "diagonal", "ito"),
        ("torus", "matrix", "general", "stratonovich"),
        ("one row", "varying matrices", "general", "ito"),
        ("dense", "varying weights", "diagonal", "stratonovich"),
        ("dense", "varying weights", "scalar", "ito"),
        ("spheres", "varying weights", "diagonal", "ito"),
        ("blocks", "matrix per site", "diagonal", "stratonovich"),
    ],
)
def test_an_sde_of_ones_own_is_projected_as_it_is_written(name, kind, noise_type, sde_type):
    plain, measured, dense, y = case(name, kind, 1)
    g = diffusion_of(noise_type, torch.linspace(0.5, 1, y.shape[-1]))
    sde = SDE(lambda t, y: y.cos(), g, noise_type, sde_type)
    channels = {"diagonal": y.numel(), "scalar": 1, "general": 2}[noise_type]
    expected = projected_generator(sde, plain, dense, y, channels)
    for method in ("cmp", "cep"):
        actual = generator(tm.ConstrainedSDE(sde, measured), y, method, channels)
        assert_close(actual, expected, 2e-4, 2e-4)


@pytest.mark.parametrize("kind", ["weights", "matrix"])
def test_a_constant_metric_is_a_linear_change_of_coordinates(kind):
    """With y = F z, the paths of z are Euclidean ones on the same noise."""
    metric, dense = make_metric(kind, (3,))
    frame = torch.linalg.cholesky(dense(torch.ones(1, 3))[0]).inverse().T
    y0, bm = tm.Constraint(quartic).project(torch.randn(3, 3)), Increments.random(4, 3, 3, 0.01)
    measured = tm.Langevin(tm.Constraint(quartic).with_metric(metric), potential)
    plain = tm.Langevin(lambda z: quartic(z @ frame.T), lambda z: potential(z @ frame.T))
    for method in ("cmp", "cep", "tmp", "crk"):
        ys = solve(measured, y0, [0, 0.04], 0.01, method, bm=bm)
        zs = solve(plain, y0 @ frame.inverse().T, [0, 0.04], 0.01, method, bm=bm)
        assert_close(ys, zs @ frame.T, 1e-11)


def test_decreasing_times_give_the_same_brownian_motion():
    sde, y0 = tm.Diffusion(tm.Sphere().with_metric(torch.exp)), on_sphere(3)
    for method in ("cmp", "cep"):
        forwards, back = (solve(sde, y0, ts, 0.01, method) for ts in ([0, 0.01], [0.01, 0]))
        assert_close(back, forwards)


@pytest.mark.parametrize("own", [False, True], ids=["ready", "own"])
@pytest.mark.parametrize(
    ("name", "kind"), [("torus", "varying matrices"), ("spheres", "weights"), ("blocks", "matrix")]
)
def test_logqp_is_the_cost_of_the_shortest_control(name, kind, own):
    plain, measured, dense, y = case(name, kind)
    flat, rows = y.flatten(1), jacobian(plain, y)
    projector = torch.eye(flat.shape[1]) - right_inverse(rows, dense(flat)) @ rows
    if own:
        inner = SDE(lambda t, y: y.cos(), lambda t, y: 1 + y * y, h=lambda t, y: y.flip(-1))
        sde, noise = tm.ConstrainedSDE(inner, measured), (1 + flat * flat).diag_embed()
    else:
        sde = tm.Diffusion(measured, lambda t, y: y.cos(), 0.5)
        sde.h, noise = lambda t, y: y.flip(-1), 0.5 * torch.linalg.cholesky(dense(flat).inverse())
    gap = times(projector, (y.cos() - y.flip(-1)).flatten(1))
    control = times(torch.linalg.pinv(projector @ noise, rtol=1e-10), gap)
    _, kl = torchsde.sdeint(sde, y, [0, 1e-14], dt=1.0, logqp=True, options={"compile": False})
    assert_close(kl[0] / 1e-14, control.square().sum(1) / 2, 0, 1e-5)


class Learnt(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor([0.5, -0.3, 0.8]))

    def forward(self, y):
        u = (self.scale * y.roll(1, -1)).sin()
        return (self.scale * y).exp().diag_embed() + u[..., :, None] * u[..., None, :]


LEARNT = {
    "weights": lambda: nn.Parameter(torch.tensor([1.0, 2.0, 5.0])),
    "matrix": lambda: nn.Parameter(spd(3)),
    "module": Learnt,
}


@pytest.mark.parametrize("method", [pytest.param("cmp", marks=pytest.mark.slow), "cep"])
@pytest.mark.parametrize("kind", LEARNT)
def test_gradients_reach_the_metric_on_every_route(kind, method, auto_interprets, routes):
    sde, y0 = tm.Langevin(tm.Sphere().with_metric(LEARNT[kind]()), potential), on_sphere(2)
    (parameter,) = sde.parameters()
    change = torch.randn_like(parameter)
    change = change + change.T if kind == "matrix" else change

    def loss(**route):
        return observable(solve(sde, y0, [0, 0.02], 0.01, method, **route)[-1]).sum()

    slopes = [
        (torch.autograd.grad(loss(**route), parameter)[0] * change).sum()
        for route in ({}, {"adjoint": True}, {"compiled": "auto"})
    ]
    assert routes()[-1] == "interpreted"
    with torch.no_grad():
        parameter += 1e-6 * change
        above = loss()
        parameter -= 2e-6 * change
        assert_close(torch.stack(slopes), (above - loss()) / 2e-6, 1e-8)


@pytest.mark.parametrize("own", [False, True], ids=["ready", "own"])
@pytest.mark.parametrize(
    ("name", "kind"),
    [("network", "weights"), ("bonds", "weights"), ("frames", "weights"), ("blocks", "module")],
)
@pytest.mark.slow
def test_gradients_reach_the_metric_of_many_bodies(name, kind, own):
    make, shape = CONSTRAINTS[name]
    metric = nn.Parameter(1 + torch.rand(shape)) if kind == "weights" else Learnt()
    measured, y0 = make().with_metric(metric), make().project(torch.randn(2, *shape))
    sde = tm.Langevin(measured, potential)
    if own:
        sde = tm.ConstrainedSDE(SDE(g=lambda t, y: 1 + y.sin() / 2, sde_type="ito"), measured)
    (parameter,) = sde.parameters()
    change = torch.randn_like(parameter)

    def loss(shift=0.0):
        parameter.data += shift * change
        return observable(solve(sde, y0, [0, 0.004], 0.002, "cep")[-1]).sum()

    slope = (torch.autograd.grad(loss(), parameter)[0] * change).sum()
    with torch.no_grad():
        assert_close(slope, (loss(1e-5) - loss(-2e-5)) / 2e-5, 1e-8)


def test_a_changed_metric_is_not_served_by_an_old_kernel(auto_interprets):
    """The equation is the user's own, so only the projections see the metric."""
    y0 = on_sphere(2)
    for metric in ([1.0, 2.0, 5.0], [3.0, 1.0, 1.0], torch.exp, torch.cosh):
        sde = tm.ConstrainedSDE(SDE(), tm.Sphere().with_metric(metric))
        assert_close(solve(sde, y0, dt=0.02, compiled="auto"), solve(sde, y0, dt=0.02))


class Work(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.numbers += result.numel() if isinstance(result, torch.Tensor) else 0
        return result


MANY = {
    "weights": lambda n: tm.Sphere().with_metric(1 + torch.rand(n, 3)),
    "plain": lambda n: tm.Constraint(quartic).with_metric(1 + torch.rand(n, 3)),
    "matrix per site": lambda n: tm.Sphere().with_metric(spd(3)),
    "varying": lambda n: tm.Sphere().with_metric(torch.exp),
    "frames": lambda n: tm.Stiefel(3, 1).with_metric(1 + torch.rand(n, 3)),
    "bonds": lambda n: bonds(n - 1).with_metric(1 + torch.rand(n, 1)),
    "hyperbolic": lambda n: tm.Hyperbolic(),
}


@pytest.mark.parametrize("name", MANY)
@pytest.mark.slow
def test_work_is_linear_in_the_number_of_bodies(name):
    def work(count):
        constraint, y0 = MANY[name](count), torch.eye(3)[0].repeat(1, count, 1)
        y0 = constraint.project(y0.cumsum(1) if name == "bonds" else y0)
        with Work() as counted:
            solve(tm.Diffusion(constraint), y0, [0, 1e-4], 1e-4, "cep")
        return counted.numbers

    assert work(80) < 5 * work(20)


def test_weights_for_each_path_and_on_complex_states():
    weights, y0, bm = 1 + torch.rand(9, 4), on_sphere(9, 4), Increments.random(4, 9, 4, 0.05)
    ys = solve(tm.Diffusion(tm.Sphere().with_metric(weights)), y0, bm=bm)
    alone = tm.Diffusion(tm.Sphere().with_metric(weights[8]))
    assert_close(solve(alone, y0, bm=bm)[:, 8], ys[:, 8])
    real = solve(tm.Diffusion(tm.Sphere().with_metric([1.0, 1.0, 3.0, 3.0])), y0, bm=bm)
    z0 = torch.view_as_complex(y0.view(9, 2, 2))
    zs = solve(tm.Diffusion(tm.Sphere().with_metric([1.0, 3.0])), z0, bm=bm)
    assert_close(torch.view_as_real(zs).flatten(2), real)
    with pytest.raises(ValueError, match="complex states must be diagonal"):
        solve(tm.Diffusion(tm.Sphere().with_metric(spd(2))), z0)


def test_metrics_survive_combination_wrapping_and_copying():
    weights, y, v = torch.tensor([1.0, 2.0, 5.0]), on_sphere(2), torch.randn(2, 3)
    sphere, plane = tm.Sphere().with_metric(weights), tm.Constraint(lambda y: y[:, 0] + y[:, 1])
    expected = (tm.Sphere() & plane).with_metric(weights).tangent(y, v)
    assert (expected - (tm.Sphere() & plane).tangent(y, v)).abs().max() > 1e-2
    for both in (
        sphere & plane,
        plane & tm.Constraint(sphere),
        sphere & plane.with_metric(weights),
    ):
        assert_close(both.tangent(y, v), expected)
    assert list(sphere.state_dict()) == ["metric", "parts.0.radius"]
    for twin in (copy.deepcopy(sphere), pickle.loads(pickle.dumps(sphere))):
        assert_close(twin.tangent(y, v), sphere.tangent(y, v))
    apart = sphere.on(range(3)) & tm.Sphere().with_metric(torch.exp).on(range(3, 6))
    halves = sphere.tangent(y, v), tm.Sphere().with_metric(torch.exp).tangent(y, v)
    assert_close(apart.tangent(y.repeat(1, 2), v.repeat(1, 2)), torch.cat(halves, 1))


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ([1.0, 0.0, 1.0], "not positive"),
        ([1.0, torch.nan, 1.0], "finite"),
        ([1.0, 2.0], "does not suit"),
        (torch.eye(4), "does not suit"),
        (torch.ones(3, 3).tril(), "not symmetric.*diagonal=True"),
        (torch.ones(3, 3), "not positive definite"),
        (lambda y: y - 0.5, r"not positive and finite at the points in rows \[0, 1, 2\]"),
        (lambda y: torch.ones(len(y), 3, 3).tril(), "not symmetric"),
        (lambda y: -torch.eye(3).expand(len(y), 3, 3), "not positive definite"),
        (lambda y: torch.eye(4), "must return weights"),
        (lambda y: 1.0, "tensor of real numbers"),
        (lambda y: y.detach().exp() + y.exp(), "detached"),
        (lambda y: (y - y.mean(0)).exp(), "couples paths"),
        (lambda y: 1 + torch.rand_like(y), "random"),
    ],
)
def test_a_bad_metric_is_refused_by_name(metric, message):
    with pytest.raises(ValueError, match=message):
        solve(tm.Diffusion(tm.Sphere().with_metric(metric)), torch.tensor(Y0))


def test_conflicts_are_refused_by_name():
    sphere = tm.Sphere().with_metric(nn.Parameter(torch.ones(3)))
    for twice in (sphere, tm.Hyperbolic(), sphere.on(range(3)) & quartic):
        with pytest.raises(ValueError, match="has a metric already"):
            twice.with_metric(2.0)
    with pytest.raises(ValueError, match="conflict"):
        solve(tm.Diffusion(sphere & tm.Unconstrained().with_metric(2.0).on([0])), torch.tensor(Y0))
    for metric in (spd(3), torch.exp):
        with pytest.raises(ValueError, match="noise strength"):
            solve(
                tm.Diffusion(tm.Sphere().with_metric(metric), sigma=[1.0, 2.0, 3.0]),
                torch.tensor(Y0),
            )

    class Other(tm.Diffusion):
        def g(self, t, y):
            return y

    with pytest.raises(ValueError, match="cannot have a diffusion"):
        solve(Other(sphere), torch.tensor(Y0))
    sphere.metric.data[0] = -1
    with pytest.raises(ValueError, match="not positive"):
        solve(tm.Diffusion(sphere), torch.tensor(Y0))


def test_each_copy_may_have_a_strength_of_its_own():
    sphere, y0 = tm.Sphere().with_metric(torch.exp), on_sphere(6).view(3, 2, 3)
    bm = Increments.random(2, 3, 6, 0.01)
    ys = solve(tm.Diffusion(sphere, sigma=[[1.0], [0.5]]), y0, [0, 0.02], 0.01, "cep", bm=bm)
    own = Increments(bm.increments[..., 3:], 0.01)
    alone = solve(tm.Diffusion(sphere, sigma=0.5), y0[:, 1], [0, 0.02], 0.01, "cep", bm=own)
    assert_close(ys[:, :, 1], alone)


def test_a_path_fails_where_the_metric_stops_being_positive():
    plane = tm.Constraint(lambda y: y[:, 1]).with_metric(lambda y: 1 - y[:, :1].expand_as(y))
    sde = tm.ConstrainedSDE(SDE(lambda t, y: torch.ones_like(y), lambda t, y: 0 * y), plane)
    with pytest.raises(tm.ProjectionError, match="metric that is not positive"):
        solve(sde, torch.zeros(1, 2), [0, 2], 0.35, "cep")


@pytest.mark.parametrize("metric", [[1.0, 3.0], [[2.0, 0.5], [0.5, 1.0]]], ids=str)
def test_a_jump_to_another_sheet_is_noticed(metric):
    sheets = tm.Quadric([[1.0, 0.0], [0.0, -1.0]]).with_metric(metric)
    y = torch.tensor([[1.0, 0.0]])
    manifold, t = manifold_of(sheets, y)
    assert manifold.normal(t, -1.1 * y, y).isnan().all()
    assert_close(sheets(manifold.normal(t, y + 0.1, y)), 0)


@pytest.mark.parametrize("name", ["sphere", "one row", "bonds", "frames"])
@pytest.mark.slow
def test_very_unequal_weights_in_tiny_units_lose_no_path_in_float32(name):
    make, shape = CONSTRAINTS[name]
    weights = 1e-20 * torch.logspace(0, 3, shape[-1])
    y0 = make().project(torch.randn(100, *shape)).float()
    sde = tm.Diffusion(make().with_metric(weights), sigma=1e-10)
    ys = solve(sde, y0, [0, 1e-4], 1e-5)
    assert make()(ys).abs().max() < 1e-5
    assert (ys[1] - ys[0]).std() > 1e-3


def test_a_moving_constraint_carries_points_along_the_normals_of_the_metric():
    plane = tm.Constraint(lambda t, y: y.sum(-1) - t, time_dependent=True).with_metric([1.0, 3.0])
    for method in ("cmp", "cep", "tmp"):
        ys = solve(tm.Diffusion(plane, sigma=0.0), torch.zeros(1, 2), [0, 1], 0.5, method)
        assert_close(ys[-1], [0.75, 0.25])


def test_a_failed_path_leaves_the_gradient_of_the_others_alone():
    def gradient(starts):
        pull = nn.Parameter(torch.tensor(1.0))
        sde = tm.Langevin(tm.PositiveDefinite(1), lambda y: pull * y[:, 0] ** 2, 0.0)
        ys = solve(sde, torch.tensor(starts)[:, None], [0, 0.2], 0.1, "cep", on_failure="nan")
        return ys[-1, :, 0], torch.autograd.grad(ys[-1, 0, 0], pull)[0]

    with pytest.warns(RuntimeWarning):
        ends, slope = gradient([0.5, 9.0])
    assert ends[1].isnan()
    assert_close(slope, gradient([0.5])[1])


@pytest.mark.parametrize(
    ("shape", "metric"), [((3,), (3,)), ((3,), (3, 3)), ((4, 3), (4, 1)), ((2, 3), (6,))]
)
def test_a_result_without_a_batch_axis_is_refused_for_any_number_of_paths(shape, metric):
    values = torch.ones(metric) + (torch.eye(3) if metric == (3, 3) else 0)
    sphere = tm.Sphere().with_metric(lambda y: values, ndim=len(shape))
    for paths in (metric[0], 5):
        y = torch.full((paths, *shape), 3**-0.5)
        with pytest.raises(ValueError, match="expand_as"):
            sphere.tangent(y, y)
        with pytest.raises(ValueError, match="expand_as"):
            torchsde.sdeint(tm.Diffusion(sphere), y, [0, 0.01], dt=0.01)


def test_expanded_and_per_path_results_suit_as_many_paths_as_coordinates():
    w, y, v = torch.tensor([1.0, 2.0, 5.0]), torch.full((3, 3), 3**-0.5), torch.eye(3)
    weighted = v - (1 / w) / (1 / w).sum()
    for metric, exact in [
        (lambda y: w.expand_as(y), weighted),
        (lambda y: w.diag().expand(len(y), -1, -1), weighted),
        (lambda y: w[:, None], v - 1 / 3),
        (lambda y: w * y[:, 0].exp(), v - 1 / 3),
    ]:
        torch.testing.assert_close(tm.Sphere().with_metric(metric).tangent(y, v), exact)


def test_errors_name_what_is_wrong_with_a_metric():
    with pytest.raises(TypeError, match="`metric` must be a number or a tensor"):
        tm.Sphere().with_metric(None)
    with pytest.raises(ValueError, match="several matrices"):
        tm.Sphere().with_metric(torch.eye(3).expand(4, 3, 3))
    with pytest.raises(tm.ProjectionError, match="metric so uneven"):
        tm.Sphere().with_metric([1.0, 1e4, 1e-4]).project(torch.tensor([[1.0, 5.0, 1.0]]))

"""A found structure gives the dense results, at a cost that follows its size."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, on_sphere, solve
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm
from torchsde_manifold.compiler import Fused
from torchsde_manifold.geometry import jacobian, linearization
from torchsde_manifold.geometry.manifold import build_manifold
from torchsde_manifold.geometry.states import Layout


def points(y):
    return y.unflatten(1, (-1, 3))


def spins(y):
    return points(y).square().sum(-1) - 1


def chain(y):
    return points(y).diff(dim=1).square().sum(-1) - 1


def ring(y):
    return (points(y) - points(y).roll(1, 1)).square().sum(-1) - 1


def tree(y):
    x = points(y)
    return (x[:, 1:] - x[:, torch.arange(x.shape[1] - 1) // 2]).square().sum(-1) - 1


def frames(y):
    x = y.unflatten(1, (-1, 3, 3))
    return (x.mT @ x - torch.eye(3, dtype=y.dtype)).flatten(2)


def with_determinants(y):
    return torch.cat([frames(y), y.unflatten(1, (-1, 3, 3)).det()[..., None] - 1], 2).flatten(1)


def with_totals(y):
    x = points(y)
    sphere, plane = spins(y), x[..., 0] - 0.3 * x[..., 1] ** 2
    return torch.stack([sphere, plane, sphere + 2 * plane], 2).flatten(1)


def uneven(y):
    return torch.stack([x.square().sum(1) - 1 for x in y.split([2, 3, 4] * 4, 1)], 1)


# The constraint on 36 coordinates, its backward passes, and how it treats redundant rows.
CASES = {
    "spins": (lambda: spins, 1, None),
    "components first": (lambda: lambda y: y.view(-1, 3, 12).square().sum(1) - 1, 1, None),
    "scattered": (lambda: lambda y: spins(y[:, torch.arange(30) * 7 % 36]), 1, None),
    "tiny": (lambda: lambda y: 1e-200 * spins(y), 1, None),
    "uneven": (lambda: uneven, 1, None),
    "circles": (lambda: tm.Constraint(spins) & (lambda y: points(y).sum(-1) - 0.5), 2, None),
    "part": (lambda: tm.Constraint(spins).on(slice(3, 33)), 1, None),
    "magnetised": (lambda: tm.Constraint(spins) & (lambda y: y[:, ::3].sum(1) - 1), 2, None),
    "chain": (lambda: chain, 2, None),
    "huge chain": (lambda: lambda y: 1e200 * chain(y), 2, None),
    "ring": (lambda: ring, 2, None),
    "tree": (lambda: tree, 3, None),
    "pinned": (lambda: tm.FixedDistances([(i, i + 1) for i in range(11)], 1) & pin, 2, None),
    "frames": (lambda: lambda y: frames(y).flatten(1), 9, "keep"),
    "totals": (lambda: with_totals, 3, "keep"),
    "determinants": (lambda: with_determinants, 10, "rank"),
}
every_case = pytest.mark.parametrize("name", CASES)


def pin(y):
    return y[:, :3]


def sample(name, batch=3):
    constraint = CASES[name][0]()
    constraint = constraint if isinstance(constraint, tm.Constraint) else tm.Constraint(constraint)
    if name in ("frames", "determinants"):
        return constraint, tm.SpecialOrthogonal(3).project(torch.randn(batch, 4, 9)).flatten(1)
    return constraint, constraint.project(0.5 * torch.randn(batch, 36))


def plan_of(constraint, y):
    flat, t = y.flatten(1), torch.tensor(0.0)
    return build_manifold(constraint, Layout.of(y), flat, t, 1.0, None, None).plan


@pytest.fixture
def densely(monkeypatch):
    """Calls a function while no pattern can be proved."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(jacobian, "jacobian_pattern", lambda *_: None)
            return function()

    return call


@every_case
def test_structure_is_found(name):
    plan, (_, passes, redundancy) = plan_of(*sample(name)), CASES[name]
    assert plan.pattern.form(plan).passes == passes
    assert (plan.keep is not None, plan.rank is not None) == (
        redundancy == "keep",
        redundancy == "rank",
    )


@every_case
def test_values_and_gradients_are_the_dense_ones(name, densely):
    constraint, y = sample(name)
    v, weights = torch.randn(2, *y.shape)
    sde = tm.Diffusion(constraint, lambda t, y: y.roll(1, 1), sigma=0.2)

    def results():
        start = y.clone().requires_grad_()
        values = torch.stack(
            [
                constraint.tangent(start, v),
                constraint.project(start + 1e-5 * v),
                solve(sde, start, [0, 0.002], 0.001)[-1],
            ]
        )
        return values, torch.autograd.grad((values * weights).sum(), start)[0]

    for found, dense in zip(results(), densely(results), strict=True):
        assert_close(found, dense.detach(), 1e-10)


@pytest.mark.parametrize("name", ["spins", "ring"])
def test_second_derivatives(name):
    constraint, y = sample(name, batch=1)
    assert torch.autograd.gradgradcheck(
        lambda y: constraint.tangent(y, y.sin()), y.requires_grad_(), fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["components first", "scattered", "ring"])
def test_kernels_agree(name, routes, auto_interprets):
    constraint, y = sample(name)
    sde = tm.Diffusion(constraint, sigma=0.2)
    assert_close(solve(sde, y, [0, 0.02], 0.01, compiled="auto"), solve(sde, y, [0, 0.02], 0.01))
    assert routes()[0] != "eager"


@pytest.mark.parametrize("paths", [2, 12, 36])
@pytest.mark.parametrize("name", ["spins", "ring", "tree", "totals", "frames"])
def test_structures_loop_over_sites_though_a_size_equals_the_batch(name, paths):
    constraint, y = sample(name, 1)
    y, t = y.repeat(paths, 1), torch.tensor(0.0)
    manifold = build_manifold(constraint, Layout.of(y), y, t, 1.0, None, None)

    def tangent(y, v):
        return [manifold.linearize(t, y).tangent(v)]

    v = torch.randn_like(y)
    with torch.no_grad():
        assert_close(Fused(tangent, [y, v], sites=True)(y, v)[0], tangent(y, v)[0], 1e-10)


@given(st.integers(0, 2**20), st.integers(8, 40), st.integers(0, 6))
def test_any_sparse_linear_constraint(seed, count, extra):
    torch.manual_seed(seed)
    size = 3 * count + extra
    columns = torch.stack([torch.arange(count), *torch.randint(count, size, (2, count))], 1)
    weights, y, v = 1 + torch.rand(count, 3), *torch.randn(2, 2, size)
    matrix = torch.zeros(count, size).scatter_add(1, columns, weights)
    constraint = tm.Constraint(lambda y: (y[:, columns] * weights).sum(-1))
    assert_close(constraint.tangent(y, v), v - v @ torch.linalg.pinv(matrix) @ matrix)


@pytest.mark.parametrize("switch", ["factor", "branch"])
def test_a_coupling_that_starts_later(switch, densely):
    def coupled(t, y):
        if switch == "branch" and t <= 0.02:
            return spins(y)
        return spins(y) + 3 * (t - 0.02).relu() ** 2 * y[:, ::3].roll(1, 1)

    sde = tm.Diffusion(tm.Constraint(coupled, time_dependent=True), sigma=0.3)
    y0 = on_sphere(16).view(2, 24)
    assert_close(solve(sde, y0, dt=0.04), densely(lambda: solve(sde, y0, dt=0.04)))


class Leaky(torch.autograd.Function):
    """Each spin's x less the next one's, with a forward pass that the proof cannot see."""

    @staticmethod
    def forward(ctx, x):
        array = x.detach().cpu().numpy()
        return x.new_tensor(array - array[:, [*range(1, x.shape[1]), 0]])

    @staticmethod
    def backward(ctx, grad):
        return grad - grad.roll(1, 1)


def overwritten(x):
    out = torch.zeros_like(x)
    out[:, ::2] = x[:, 1::2].square()
    out.T[1::2].add_(x.T[::2] * x.T[1::2])
    return out


def to_the_highest(x):
    return x * x.gather(1, x.argmax(1, keepdim=True))


# Terms in the x of each spin. All vanish at the start, where x = 0, and most have no slope there.
COUPLINGS = {
    "product": (True, lambda x: x * x.roll(1, 1)),
    "where": (True, lambda x: torch.where(x.roll(1, 1) > 0.01, x.roll(1, 1) - 0.01, 0) ** 2),
    "clamp": (True, lambda x: x.roll(2, 1).clamp(max=0) ** 2),
    "maximum": (True, lambda x: torch.maximum(x.roll(1, 1), x.roll(-1, 1)) * x),
    "in place": (True, overwritten),
    "custom": (False, Leaky.apply),
    "branch": (False, lambda x: x * x.roll(3, 1) if x.abs().max() > 0 else 0 * x),
    "index": (False, to_the_highest),
    "sorted": (False, lambda x: x * x.sort(1).values),
    "matrix": (False, lambda x: x * (x @ torch.eye(12).roll(1, 0))),
}


@pytest.mark.parametrize("name", COUPLINGS)
def test_couplings_that_are_zero_at_the_start(name, densely):
    is_proved, term = COUPLINGS[name]
    constraint = tm.Constraint(lambda y: spins(y) + 0.3 * term(y[:, ::3]))
    y0 = torch.tensor([0.0, 0.6, 0.8]).repeat(12, 12)  # As many paths as spins.
    sde = tm.Diffusion(constraint, sigma=0.5)
    assert (plan_of(constraint, y0).pattern is not None) == is_proved
    ys = solve(sde, y0, [0, 0.02], 0.01)
    assert spins(ys[-1]).abs().max() > 1e-3
    assert_close(ys, densely(lambda: solve(sde, y0, [0, 0.02], 0.01)))


@pytest.mark.parametrize("compiled", [False, pytest.param("auto", marks=pytest.mark.slow)])
def test_neighbours_and_weights_may_change_between_solves(compiled, densely, auto_interprets):
    partners, weight = torch.arange(12), torch.zeros(())
    sde = tm.Diffusion(lambda y: spins(y) + weight * y[:, ::3] * y[:, ::3][:, partners], sigma=0.5)
    y0 = torch.tensor([0.0, 0.6, 0.8]).repeat(2, 12)
    for change in (lambda: None, lambda: (weight.fill_(0.3), partners.copy_(partners ^ 1))):
        change()
        ys = solve(sde, y0, [0, 0.02], 0.01, compiled=compiled)
        assert_close(ys, densely(lambda: solve(sde, y0, [0, 0.02], 0.01)))


def test_a_chain_of_complex_beads(densely):
    constraint = tm.Constraint(lambda z: z.diff(dim=1).abs() - 1)
    z0 = torch.polar(torch.ones(2, 12), torch.randn(2, 12)).cumsum(1)
    sde, calls = tm.Diffusion(constraint, lambda t, z: 1j * z, sigma=0.3), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jacobian, "_require_dense_memory", lambda *x: calls.append(x))
        zs = solve(sde, z0, [0, 0.02], 0.01)
    assert not calls
    assert_close(zs, densely(lambda: solve(sde, z0, [0, 0.02], 0.01)))


def net(side):
    places = torch.arange(side * side).view(side, side)
    lines = (torch.stack([x[:-1].flatten(), x[1:].flatten()], 1) for x in (places, places.T))
    return torch.cat([*lines])


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    "pairs", [net(12), [(0, arm) for arm in range(1, 40)]], ids=["net", "star"]
)
def test_graphs_that_end_in_a_dense_block(pairs, plain):
    bonds = tm.FixedDistances(pairs, 1.0)
    assert len(bonds._graph.elimination.block)
    constraint = tm.Constraint(lambda y: bonds(y)) if plain else bonds
    y, v = torch.randn(2, 2, 3 * (int(torch.as_tensor(pairs).max()) + 1))

    def with_gradient(tangent):
        return tangent.detach(), torch.autograd.grad(tangent.sin().sum(), y)[0]

    rows = bonds.jacobian(y.requires_grad_())
    dense = v - (rows.mT @ torch.linalg.solve(rows @ rows.mT, rows @ v[..., None]))[..., 0]
    for pair in zip(with_gradient(constraint.tangent(y, v)), with_gradient(dense), strict=True):
        assert_close(*pair, 1e-9)


def test_dependent_rows_are_seen_in_a_dense_block():
    atoms = torch.randn(9, 3)
    rigid = tm.FixedDistances(torch.combinations(torch.arange(9)), torch.pdist(atoms))
    assert plan_of(rigid, atoms[None]).rank == 3 * 9 - 6


@pytest.mark.parametrize("compiled", [False, pytest.param("auto", marks=pytest.mark.slow)])
def test_a_dropped_row_that_comes_to_matter_stops_the_solve(compiled, auto_interprets):
    def repeated(y):
        return torch.stack([spins(y), spins(y) + (y[:, ::3] - 0.7).relu()], 2).flatten(1)

    y0 = torch.tensor([0.0, 0.6, 0.8]).repeat(2, 4)
    sde = tm.Diffusion(repeated, lambda t, y: torch.tensor([2.0, 0, 0]).repeat(2, 4), sigma=0.01)
    assert plan_of(tm.Constraint(repeated), y0).keep == (0,)
    with pytest.raises(tm.ProjectionError):
        solve(sde, y0, [0, 1], 0.1, compiled=compiled)


def test_blocks_of_different_ranks_stay_dense():
    def hinges(y):
        return torch.cat([spins(y[:, :12]), (spins(y[:, 12:]) - 99).relu()], 1)

    y0 = on_sphere(16).view(2, 24)
    free = tm.Constraint(spins).on(slice(12))
    assert_close(solve(tm.Diffusion(hinges), y0), solve(tm.Diffusion(free), y0))
    assert_close(tm.Constraint(hinges).tangent(y0, y0 + 1), free.tangent(y0, y0 + 1))


@pytest.mark.parametrize("body", ["rigid molecules", "determinants"])
def test_most_points_need_no_pivoting_and_give_the_same_paths(body, monkeypatch):
    if body == "determinants":
        constraint, y0 = sample(body)
    else:
        atoms = torch.randn(5, 3)
        constraint = tm.FixedDistances(torch.combinations(torch.arange(5)), torch.pdist(atoms))
        y0 = atoms.repeat(2, 3, 1, 1)
    assert plan_of(constraint, y0).pattern.blocks is not None
    calls, pivot = [], linearization.independent_rows
    monkeypatch.setattr(linearization, "independent_rows", lambda *x: calls.append(x) or pivot(*x))
    sde = tm.Diffusion(constraint, sigma=0.1)
    ys, sparing = solve(sde, y0, [0, 0.1], 0.01), len(calls)
    monkeypatch.setattr(linearization, "is_ordinary", lambda _: False)
    assert_close(ys, solve(sde, y0, [0, 0.1], 0.01))
    assert sparing < (len(calls) - sparing) / 2.5


def test_learnt_radii_for_each_path(densely):
    radii = nn.Parameter(1 + torch.rand(5, 6))
    constraint = tm.Constraint(lambda y: spins(y) + 1 - radii.square())
    y0 = (on_sphere(30).view(5, 6, 3) * radii.detach()[..., None]).flatten(1)

    def gradient():
        return torch.autograd.grad(solve(tm.Diffusion(constraint), y0)[-1, :, 1].sum(), radii)[0]

    assert plan_of(constraint, y0).pattern is not None
    assert_close(gradient(), densely(gradient))


def test_tables_first_made_in_inference_mode_serve_a_gradient():
    constraint, y = tm.Constraint(ring), torch.randn(2, 51)
    with torch.inference_mode():
        expected = constraint.tangent(y, y)
    tangent = constraint.tangent(y.requires_grad_(), y)
    assert_close(tangent, expected.clone())
    assert torch.autograd.grad(tangent.sum(), y)[0].isfinite().all()


class Work(TorchDispatchMode):
    operators = elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.operators += 1
        self.elements += result.numel() if isinstance(result, torch.Tensor) else 0
        return result


@pytest.mark.parametrize("function", [spins, chain])
def test_work_is_linear_in_the_size(function):
    def work(count):
        y0 = on_sphere(count).cumsum(0) if function is chain else on_sphere(count)
        with Work() as counted:
            ys = solve(tm.Diffusion(function), y0.view(1, -1), [0, 1e-4], 1e-4)
        assert_close(function(ys[-1]), 0, 1e-12)
        return counted

    small, large = work(1000), work(10_000)
    assert large.elements < 11 * small.elements
    assert large.operators < 1.5 * small.operators


def test_a_kernel_pivots_where_the_independent_rows_change():
    def circles(y):
        x = y.unflatten(1, (-1, 2))
        return (x * (x.square().sum(-1, keepdim=True) - 1)).flatten(1)

    # The first row of each block vanishes at (0, 1), and the second at (1, 0).
    start, turned = (torch.tensor(x).repeat(2, 8) for x in ([1.0, 0.0], [0.0, 1.0]))
    t, v = torch.tensor(0.0), torch.randn(2, 16)
    manifold = build_manifold(tm.Constraint(circles), Layout.of(start), start, t, 1.0, None, None)
    assert manifold.plan.rank == 1 and manifold.plan.pattern is not None

    def tangent(y, v):
        return [manifold.linearize(t, y).tangent(v)]

    with torch.no_grad():
        for function in (tangent, Fused(tangent, [start, v], sites=True)):
            assert_close(function(start, v)[0], v * turned)
            assert_close(function(turned, v)[0], v * start)

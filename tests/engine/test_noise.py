import math

import numpy as np
import pytest
import torch
import torchsde
from scipy import stats
from support import SDE, assert_close, both_ways, solve

import torchsde_manifold as tm
from torchsde_manifold.compiler import Counters, Draws, draw, philox
from torchsde_manifold.compiler.backends.cpp.kernel import NativeKernel
from torchsde_manifold.compiler.graph.nodes import F32, F64, Graph
from torchsde_manifold.compiler.graph.normals import NodeArithmetic
from torchsde_manifold.compiler.graph.program import Program

# The known answers for philox4x32-10 published with Random123 (D. E. Shaw Research).
KNOWN_ANSWERS = [
    ([0, 0, 0, 0], 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        0x299F31D0_A4093822,
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def draws(steps, paths, channels, dtype=torch.float64, fast=False, substeps=1, signs=0, **noise):
    clock = torch.ones(steps, 4, device="cpu")
    like = torch.empty(paths, 1, dtype=dtype)
    return draw(
        Draws(channels, signs, substeps), Counters(**{"seed": 5, **noise}), clock, like, fast
    )


@pytest.mark.parametrize(("counter", "seed", "expected"), KNOWN_ANSWERS)
def test_known_answers(counter, seed, expected):
    arithmetic = philox.TensorArithmetic(torch.float64)
    words = philox.philox(torch.tensor(counter), philox.round_keys(seed), arithmetic)
    assert [int(word) for word in words] == expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("substeps", [1, 2])
def test_kernel_gives_the_same_draws(dtype, substeps, each_toolchain):
    place = {
        "first_path": 2**32 - 5000,
        "first_step": 2**30,
        "seed": 2**64 - 3,
        "substeps": substeps,
        "signs": 35,
    }
    expected = draws(7, 10_001, 6, dtype, **place)
    # Rounding the angle, up to 2π, moves a draw by a few roundings of its radius, up to 6.8.
    assert_close(draws(7, 10_001, 6, dtype, True, **place), expected, 40 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_box_muller_in_a_kernel_is_accurate_up_to_its_ends(dtype):
    ends = 2.0 ** -torch.arange(1.0, 34, device="cpu")
    even = torch.linspace(0, 1, 4001, device="cpu")[1:]
    uniform = torch.cat([ends, 1 - ends, even]).to(dtype)[:, None]
    graph = Graph(F64 if dtype == torch.float64 else F32)
    leaf, one = graph.leaf("column", graph.real, (0, 0), True), graph.constant(1, graph.real)
    arithmetic = NodeArithmetic(one)
    results = [arithmetic.radius(leaf), *arithmetic.polar(one, leaf)]
    kernel = NativeKernel(Program(graph, [[leaf]], [results]))
    exact = uniform.numpy().astype(np.longdouble)
    angle, eps = 8 * np.arctan(np.longdouble(1)) * exact, torch.finfo(dtype).eps
    radius = torch.from_numpy(np.sqrt(-2 * np.log(exact)).astype(float))
    circle = torch.from_numpy(np.hstack([np.cos(angle), np.sin(angle)]).astype(float))
    for prepare in (lambda: None, kernel.build):
        prepare()
        (found,) = kernel([uniform], [], ends)
        assert_close(found[:, :1].double(), radius, 0, 2 * eps)
        assert_close(found[:, 1:].double(), circle, 5 * eps)


def test_increment_depends_only_on_its_coordinates():
    whole = draws(9, 40, 7)
    assert_close(draws(4, 10, 3, first_step=5, first_path=30), whole[5:, 30:, :3], 1e-15)
    assert_close(draws(4, 40, 7, substeps=2), (whole[0:8:2] + whole[1:8:2]) / math.sqrt(2))


def test_moments_and_tails():
    z = draws(250, 10_000, 4, fast=True).flatten()
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs((z**power).mean() - mean) < 4 * math.sqrt(variance / len(z))
    for level in (1, 2, 3, 4, 4.5):
        expected = len(z) * stats.norm.sf(level)
        for count in ((z > level).sum(), (z < -level).sum()):
            assert abs(count - expected) < 4 * math.sqrt(expected)
    assert stats.kstest(z[:500_000].cpu(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("transform", [torch.clone, torch.square])
def test_no_correlation(transform):
    z = draws(100, 2000, 6, fast=True)
    pairs = [(z[1:], z[:-1]), (z[:, 1:], z[:, :-1]), (z[:, 16:], z[:, :-16])]
    pairs += [(z[..., i], z[..., j]) for i in range(6) for j in range(i)]
    pairs += [(z, draws(100, 2000, 6, fast=True, seed=seed)) for seed in (4, 6, 5 + 2**32)]
    pairs += [
        (z[1:], draws(99, 2000, 6, fast=True, seed=6)),
        (z[:, :100], z[:, :100].transpose(0, 1).roll(1, 2)),
    ]
    for a, b in pairs:
        correlation = torch.corrcoef(transform(torch.stack([a.flatten(), b.flatten()])))[0, 1]
        assert correlation.abs() < 4 / math.sqrt(a.numel())


def test_torch_seed_governs_a_solve():
    sde, y0 = tm.Diffusion(tm.Sphere()), torch.eye(3)
    assert torch.equal(solve(sde, y0, seed=1), solve(sde, y0, seed=1))
    assert not torch.allclose(solve(sde, y0, seed=1), solve(sde, y0, seed=2))
    assert_close(solve(sde, y0.float()).double(), solve(sde, y0), 2e-6)


def test_signs_are_fair_and_independent():
    drawn = draws(10, 2000, 4, signs=140).flatten(0, 1)
    assert drawn[:, 4:].abs().unique().tolist() == [1]
    assert torch.equal(drawn[:, :4], draws(10, 2000, 4).flatten(0, 1))
    # Five standard errors, since there are ten thousand pairs.
    assert_close(drawn.mean(0), 0, 5 / math.sqrt(len(drawn)))
    assert_close(torch.corrcoef(drawn.T), torch.eye(144), 5 / math.sqrt(len(drawn)))


@pytest.mark.parametrize("fast", [False, True])
def test_paths_may_be_picked_by_number(fast):
    rows = torch.tensor([7, 2, 30])
    picked = draws(3, 3, 4, fast=fast, first_path=5, rows=rows)
    assert_close(picked, draws(3, 40, 4)[:, rows + 5], 1e-14)


@both_ways
def test_a_long_path_of_a_given_entropy_is_that_of_a_stock_method(compiled):
    """A `BrownianInterval` divides its span after 100 queries, so their number decides the path."""

    def run(sde, **method):
        bm = torchsde.BrownianInterval(0.0, 1.0, size=(2, 1), entropy=1, device=y0.device)
        return torchsde.sdeint(sde, y0, [0, 0.875, 1], dt=1 / 128, bm=bm, **method)

    y0 = torch.zeros(2, 1)
    ours = run(tm.Diffusion(tm.Unconstrained()), options={"compile": compiled})
    assert_close(ours, run(SDE(sde_type="ito"), method="euler"), 1e-12)

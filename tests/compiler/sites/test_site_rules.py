"""Kernels that loop over sites compute what torch computes, operator by operator."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, cpu_kernels, run_python
from torch.nn import functional

from torchsde_manifold.compiler import iterate
from torchsde_manifold.compiler.graph.nodes import CannotFuseError
from torchsde_manifold.compiler.kernels import Fused

pytestmark = cpu_kernels


def fuse(function, *examples, gradients=False):
    with torch.set_grad_enabled(gradients):
        fused = Fused(function, examples, sites=True)
    fused.kernel.build()
    return fused


def assert_same(functions, y, tolerance=1e-12):
    """One kernel for all `functions`, traced at other values than it is given."""

    shape, y = y.shape, y.flatten(1)

    def together(y):
        return [f(y.view(shape)).reshape(len(y), -1).to(y.dtype) for f in functions.values()]

    results = fuse(together, torch.zeros_like(y))(y)
    for name, actual, expected in zip(functions, results, together(y), strict=True):
        torch.testing.assert_close(
            actual, expected, atol=tolerance, rtol=tolerance, equal_nan=True, msg=name
        )


def assert_same_derivatives(functions, y, learnables=()):
    """The first by the gradient kernel, and the second by its evaluator."""
    shape, y = y.shape, y.flatten(1).requires_grad_()

    def together(y):
        return [f(y.view(shape)).reshape(len(y), -1) for f in functions.values()]

    inputs, seeds = [y, *learnables], [torch.randn_like(x) for x in together(y)]

    def derivatives(function):
        first = torch.autograd.grad(function(y), inputs, seeds)
        again = torch.autograd.grad(function(y), inputs, seeds, create_graph=True)
        size = sum(x.sin().sum() for x in again)
        return *first, *again, *torch.autograd.grad(size, inputs, materialize_grads=True)

    fused = fuse(together, y, gradients=True)
    for actual, expected in zip(derivatives(fused), derivatives(together), strict=True):
        assert_close(actual, expected.detach(), 1e-8, 1e-8)


def gradient_of(function):
    def gradient(y):
        keep = torch.is_grad_enabled() and y.requires_grad
        with torch.enable_grad():
            y = y if keep else y.detach().requires_grad_()
            return torch.autograd.grad(function(y).sum(), y, create_graph=keep)[0]

    return gradient


def moves(count):
    index = torch.randint(count, (2 * count,))
    order, mask = torch.randperm(count), torch.rand(count) < 0.5
    places = torch.stack([index, index.flip(0)], 1)
    weights, signs = torch.randn(count, 1), (-1) ** torch.arange(count)

    def assigned(y):
        field = torch.zeros_like(y)
        field[:, 1:] += y[:, :-1]
        field[:, :-1] -= y[:, 1:]
        field[:, order[:5], 0] = 2.5
        return field

    return {
        "roll": lambda y: y.roll(1, 1) * y.roll(-2, 1).flip(2),
        "diff": lambda y: y.diff(dim=1).square(),
        "pad": lambda y: functional.pad(y[:, 2:].sin(), (0, 0, 1, 3), value=0.25) * 3,
        "cat": lambda y: torch.cat([y[:, :1] * 0.5, y[:, 1:].exp(), torch.ones_like(y[:, :2])], 1),
        "stack": lambda y: torch.stack([y[..., 2], y[..., 0] * y[..., 1]], 1).tanh(),
        "assigned": assigned,
        "index": lambda y: y[:, index] - y.index_select(1, index.flip(0)),
        "mask": lambda y: y[:, mask].abs() + torch.where(mask[:, None], y, -y * y)[:, :1],
        "index_add": lambda y: y.index_add(1, index, y[:, index].cos(), alpha=-2),
        "gather": lambda y: y.gather(1, places.expand(len(y), -1, -1)),
        "scatter_add": lambda y: y.scatter_add(
            1, places.expand(len(y), -1, -1), y[:, index, :2].sin()
        ),
        "reflected": gradient_of(lambda y: functional.pad(y, (1, 2, 2, -1), "reflect").sin()),
        "replicated": gradient_of(lambda y: functional.pad(y.mT, (3, 1), "replicate").sin()),
        "star": lambda y: y.index_add(1, torch.zeros_like(order), y * y),
        "paths last": lambda y: y.permute(1, 2, 0).contiguous()[order].sum(1).T,
        "pulled back": gradient_of(lambda y: (y[:, index] * y[:, index.roll(1)]).sum(-1).sin()),
        "cross": lambda y: torch.linalg.cross(y, y.roll(1, 1) * weights),
        "signs": lambda y: y * signs[:, None],
        "seed": lambda y: y * (torch.ones_like(y) * weights).cumsum(1).sum(2, keepdim=True),
        "repeat": lambda y: y.repeat(1, 2, 1) + 1,
    }


def reductions(count):
    def pairs(y):
        squares = (y[:, :, None] - y[:, None]).square().sum(-1) + torch.eye(count, dtype=y.dtype)
        return squares.rsqrt().triu(1).sum((1, 2))

    return {
        "sum": lambda y: y.sum((1, 2)),
        "flat sum": lambda y: (y / y.norm(dim=2, keepdim=True)).flatten(1).sum(1),
        "centred": lambda y: y - y.mean(1, keepdim=True),
        "extremes": lambda y: y.amax(1) - y.amin((1, 2))[:, None] + y.max(1).values,
        "prod": lambda y: (1 + y / 50).prod(1),
        "logic": lambda y: (y > -2).all(1) & (y > 2).any(1),
        "count": lambda y: (y > 0).sum(1),
        "spread": lambda y: y.var(1) + y.std((1, 2), correction=0)[:, None],
        "norms": lambda y: sum(y.norm(p, dim=1) for p in (1, 2, 3, torch.inf)),
        "cumsum": lambda y: y.cumsum(1),
        "softmax": lambda y: y.softmax(1),
        "forces": gradient_of(pairs),
    }


def products(count):
    layer, coupling = torch.nn.Linear(3, 20).requires_grad_(False), torch.randn(count, count)

    def solved(y):
        rows = torch.stack([y, y.roll(1, 1)], 2)
        factor, info = torch.linalg.cholesky_ex(rows @ rows.mT + torch.eye(2))
        return torch.cholesky_solve(y[..., :2, None], factor) + (info != 0)[..., None, None]

    return {
        "gram": lambda y: y @ (y.mT @ y),
        "overlaps": lambda y: y @ y.mT,
        "layer": lambda y: layer(y).tanh() @ layer.weight,
        "coupling": lambda y: y[..., 0] @ coupling[:, :100],  # A larger matrix is left to torch.
        "vector": lambda y: y[..., 1] @ coupling[0],
        "solved": solved,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "batch", "count"),
    [
        (moves, 7, 37),
        (moves, 1, 150),
        (reductions, 19, 19),
        (products, 5, 21),
        *(
            pytest.param(family, *sizes, marks=pytest.mark.slow)
            for family in (moves, reductions, products)
            for sizes in [(1, 70), (3, 6), (18, 18), (2, 130)]
        ),
    ],
)
def test_operators_agree_with_torch(family, batch, count):
    assert_same(family(count), torch.randn(batch, count, 3))


@pytest.mark.parametrize(
    ("family", "batch", "count"),
    [
        pytest.param(family, batch, 19, marks=pytest.mark.slow)
        for family, batch in ((moves, 5), (reductions, 1), (products, 3))
    ],
)
def test_derivatives_agree_with_torch(family, batch, count):
    functions = family(count)
    for name in ("extremes", "logic", "count", "norms"):
        functions.pop(name, None)
    assert_same_derivatives(functions, torch.randn(batch, count, 3))


@pytest.mark.slow
def test_gradients_reach_parameters_and_stop_where_torch_stops_them():
    scale, weights = torch.tensor(0.7).requires_grad_(), torch.randn(30, 1).requires_grad_()
    own, y = torch.randn(5, 30, 3).requires_grad_(), torch.randn(5, 30, 3)
    y[0] = 0
    functions = {
        "learnt": lambda y: scale * (y * weights + own).sin().roll(1, 1) * y.detach() * weights[3],
        "at a kink": lambda y: y.norm(dim=1) + y.norm(dim=2).sum(1, keepdim=True),
        "tied": lambda y: (
            y.amax(2) * y.clamp_min(-1).amin((1, 2))[:, None] + y.amax((1, 2))[:, None]
        ),
    }

    def together(y):
        return [torch.cat([f(y.view(5, 30, 3)).flatten(1) for f in functions.values()], 1)]

    y = y.flatten(1).requires_grad_()
    (expected,), (actual,) = together(y), fuse(together, y, gradients=True)(y)
    seed, inputs = torch.randn_like(expected), (y, scale, weights, own)
    for a, b in zip(
        *(torch.autograd.grad(x, inputs, seed) for x in (actual, expected)), strict=True
    ):
        assert_close(a, b)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [2, pytest.param(11, marks=pytest.mark.slow)])
def test_single_precision(batch):
    torch.set_default_dtype(torch.float32)
    assert_same(moves(23), torch.randn(batch, 23, 3), 1e-5)


def test_a_long_sum_in_single_precision_keeps_its_accuracy():
    y = torch.full((9, 100_000), 0.1, dtype=torch.float32)
    (total,) = fuse(lambda y: [y.sum(1, keepdim=True)], y)(y)
    assert_close(total, 100_000 * y[0, 0].item(), atol=0, rtol=4e-7)


@pytest.mark.parametrize("batch", [1, 6])
def test_a_loop_runs_as_long_as_each_path_needs(batch):
    def settle(y):
        def body(active, a, b):
            # The two trade places, and one is shifted: neither may be overwritten too soon.
            a, b = torch.where(active, b.roll(1, 1), a), torch.where(active, a / 2, b)
            return active & (b.abs().amax(1, keepdim=True) > 0.1), a, b

        active, (a, b) = iterate(y[:, :1] > 0, (y, y * y), body, 9)
        return a + b if active is None else torch.where(active, torch.nan, a + b)

    y = torch.randn(batch, 50) * torch.logspace(-0.7, 0.5, batch)[:, None]
    y[:, 0] = y[:, 0].abs()
    y[2:3, 0] = -1
    assert_same({"settle": settle}, y)


@pytest.mark.parametrize("batch", [pytest.param(1, marks=pytest.mark.slow), 6])
def test_a_gradient_replays_a_loop(batch):
    rate = torch.rand(50).requires_grad_()

    def shrink(y):
        def body(active, a):
            a = torch.where(active, (a.roll(1, 1) * rate + y.cos() * a).sin() / 2, a)
            return active & (a.square().sum(1, keepdim=True) > 0.1), a

        _, (a,) = iterate(y[:, :1] > 0, (y,), body, 5)
        return a * a.flip(1)

    y = torch.randn(batch, 50)
    y[0, 0] = 1
    assert_same_derivatives({"shrink": shrink}, y, [rate])


def test_tensors_and_index_lists_are_read_anew():
    weights, index, y = torch.randn(40), torch.randperm(40), torch.randn(5, 40)
    for _ in range(2):
        assert_same({"weighted": lambda y: (y * weights)[:, index] * y}, y)
        weights.normal_()
        index.copy_(torch.randperm(40))


@pytest.mark.parametrize(
    "function",
    [
        lambda y: y - y.mean(0),
        lambda y: y.roll(1, 0),
        lambda y: y * y.max(1, keepdim=True).indices,
        lambda y: y.sort(1).values,
        lambda y: y + torch.randn_like(y),
        lambda y: y[:, y[0].argsort()],
        lambda y: y @ torch.ones(300, 300),
        lambda y: (y.float() * torch.ones(300, dtype=torch.float64)).float(),
    ],
)
def test_what_is_not_exact_or_not_fast_is_refused(function):
    with pytest.raises(CannotFuseError):
        torch.set_default_dtype(torch.float32)
        fuse(lambda y: [function(y)], torch.randn(4, 300))


_STEPS = {
    "shift": lambda y, k: y + y.roll(k, 1),
    "edge": lambda y, k: y - functional.pad(y[:, k:], (0, 0, 0, k)),
    "scale": lambda y, k: y / (k + y.square().sum(-1, keepdim=True)).sqrt(),
    "flat": lambda y, k: (y.flatten(1).roll(k, 1) * y.flatten(1)).view_as(y).sin(),
    "mean": lambda y, k: y - y[:, ::k].mean(1, keepdim=True),
    "swap": lambda y, k: y.mT.reshape(y.shape).clamp(-k, 1),
    "scatter": lambda y, k: y.index_add(1, torch.arange(y.shape[1]) // k, y).tanh(),
    "pulled": lambda y, k: gradient_of(lambda x: (x[:, k:] * x[:, :-k]).cos())(y),
}


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.tuples(st.integers(1, 20), st.integers(5, 70), st.integers(1, 5)),
    st.lists(st.tuples(st.sampled_from(sorted(_STEPS)), st.integers(1, 4)), min_size=2, max_size=7),
)
def test_random_programs_agree_with_torch(shape, steps):
    def program(y):
        earlier = y
        for name, k in steps:
            y, earlier = _STEPS[name](y, k) + earlier / 4, y
        return y

    assert_same({"program": program}, torch.randn(shape), 1e-10)


@pytest.mark.slow
def test_loops_gradients_and_noise_compile_for_gpus(tmp_path):
    pytest.importorskip("triton")
    code = """
        import torch
        from torchsde_manifold.compiler import Draws, Fused, draws, iterate
        from torchsde_manifold.compiler.backends.triton import sites, toolchain

        rate = torch.rand(300, requires_grad=True)

        def shrink(y):
            def body(active, a):
                a = torch.where(active, (a.roll(1, 1) * rate).sin(), a)
                return active & (a.square().sum(1, keepdim=True) > 0.1), a

            return iterate(y[:, :1] > 0, (y,), body, 5)[1]

        y = torch.randn(5, 300)
        fused = Fused(shrink, [y], sites=True)
        gradient = sites.SiteKernel(fused._lowered.gradient)
        for kernel in (gradient, draws._kernel(Draws(300), y)):
            functions = toolchain.Functions(kernel.source)
            for target, suffix in ((("cuda", 80), "cubin"), (("hip", "gfx942"), "hsaco")):
                print(bool(functions.compile_for(*target)["advance"].asm[suffix]))
    """
    settings = {"TORCHSDE_MANIFOLD_BACKEND": "triton", "TRITON_CACHE_DIR": str(tmp_path)}
    assert run_python(code, TRITON_INTERPRET="0", **settings).stdout.split() == ["True"] * 4

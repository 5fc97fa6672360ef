"""Networks inside a kernel against eager torch, in values and in gradients."""

import pytest
import torch
from support import (
    SDE,
    assert_close,
    assert_same_with_gradients,
    cpu_kernels,
    interpreted_then_compiled,
    on_sphere,
    solve,
    unit_sphere,
)
from torch import nn
from torch.nn import functional

import torchsde_manifold as tm

pytestmark = cpu_kernels

WIDTH = 21  # No multiple of a vector's length or of a block of rows.


def in_place(x, h, w, v):
    h = h @ w
    h += v
    h[:, 3] = x[:, 0]
    return h.relu_()


# Each takes a state (batch, 3), a layer (batch, WIDTH), and a learnable matrix and vector.
LAYERS = {
    "linear": lambda x, h, w, v: h + functional.linear(h, w, v).tanh() @ w + (w @ h.T).T,
    "einsum": lambda x, h, w, v: torch.einsum("bi,ji->bj", h, w) * (h @ v)[:, None],
    "activations": lambda x, h, w, v: (
        functional.softplus(h) + functional.silu(h) * functional.gelu(h) + functional.elu(h).sin()
    ),
    "broadcast": lambda x, h, w, v: torch.where(h > v, h * x[:, :1], v / (2 + x[:, 1:2].sin())),
    "normalised": lambda x, h, w, v: (
        functional.layer_norm(h, [WIDTH], v, w[0]) + h.softmax(1) + functional.normalize(h)
    ),
    "pieces": lambda x, h, w, v: (
        torch.cat([h[:, 3:], x], 1) @ w * h.flip(1) + h[:, 1:].prod(1, True) + h.detach() * h
    ),
    "stacked": lambda x, h, w, v: ((x[:, :2, None] * h[:, None]) @ w + v).sigmoid().sum(1),
    "in place": in_place,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_layer(name):
    """Values, the traced autograd gradient, and the kernel's own gradients of both."""
    shapes = (3, WIDTH), (WIDTH, WIDTH), (WIDTH,), (WIDTH, 2)
    first, w, v, last = parameters = [(torch.randn(s) / 3).requires_grad_() for s in shapes]

    def function(x):
        value = LAYERS[name](x, x @ first, w, v) @ last
        return value, torch.autograd.grad(value, x, x[:, :2].cos(), create_graph=True)[0]

    for batch in (37, WIDTH, 3, 1):
        x = torch.randn(batch, 3, requires_grad=True)
        program = assert_same_with_gradients(function, [x], parameters)
        assert any(node.op == "dense" for node in program.live_nodes())


def network(inputs, outputs, width=WIDTH):
    sizes = nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)
    return nn.Sequential(sizes[0], nn.Tanh(), sizes[1], nn.Tanh(), sizes[2])


def neural_drift(batch):
    net, context = network(4 + 2, 3), torch.randn(batch, 2, requires_grad=True)

    def drift(t, y):
        return net(torch.cat([t.expand(len(y), 1), y, context], 1))

    return tm.Diffusion(unit_sphere, drift), [*net.parameters(), context]


def neural_ito_noise(batch):
    net = network(3, 3)
    model = SDE(g=lambda t, y: net(y).sigmoid(), sde_type="ito", constraint=unit_sphere)
    return model, [*net.parameters()]


def neural_surface(batch):
    """Its layers are inside the Newton loops, which a long step makes some paths take."""
    net = network(3, 1)
    sde = tm.Diffusion(
        lambda y: (y * y).sum(-1) - 1 + (y[:, :1] * y[:, 1:2] * 4 * net(y))[:, 0], sigma=2.0
    )
    return sde, [*net.parameters()]


@pytest.mark.slow
@pytest.mark.parametrize("model", [neural_drift, neural_ito_noise, neural_surface])
def test_neural_equation_is_fused_with_two_derivatives(model, routes, auto_interprets):
    y0 = torch.eye(3)[torch.arange(50) % 3].requires_grad_()
    sde, learnables = model(len(y0))

    def results(compiled):
        ys, inputs = (
            solve(sde, y0, [0, 0.05, 0.1], compiled=compiled, midpoint_iterations=2),
            [y0, *learnables],
        )
        first = torch.autograd.grad(ys.sin().sum(), inputs, retain_graph=True)
        slopes = torch.autograd.grad(ys.sin().sum(), inputs, create_graph=True)
        return ys, *first, *torch.autograd.grad(sum(x.cos().sum() for x in slopes), inputs)

    expected = results(False)
    for compiled in ("auto", True):
        for a, b in zip(results(compiled), expected, strict=True):
            assert_close(a, b.detach(), 1e-10, 1e-9)
    assert routes() == ["eager", "interpreted", "fused"]


def assert_weight_gradients(function, x, net, expected_loss, atol):
    expected = torch.autograd.grad(expected_loss, [*net.parameters()])
    for fused in interpreted_then_compiled(lambda x: [function(x)], [x]):
        actual = torch.autograd.grad(fused(x)[0].square().sum() / len(x), [*net.parameters()])
        for a, b in zip(actual, expected, strict=True):
            assert_close(a, b, atol)


def test_weight_gradients_are_summed_over_threads_and_shards(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    net, x = network(3, 3, 64).float(), torch.randn(20_003, 3, dtype=torch.float32)
    assert_weight_gradients(net, x, net, net(x).square().sum(1).mean(), 1e-6)


def test_a_discarded_nan_spoils_no_weight_gradient():
    def partly_nan(x):
        return torch.where(x[:, :1] > 0, net(x * x[:, :1].sqrt()), 0)

    net, x = network(3, 3), on_sphere(9)
    kept = x[x[:, 0] > 0]
    assert 0 < len(kept) < len(x)
    assert_weight_gradients(partly_nan, x, net, partly_nan(kept).square().sum() / len(x), 1e-12)


@pytest.mark.slow
def test_an_optimiser_step_is_seen_without_compiling(compilations):
    net, y0 = network(3, 3, 18), on_sphere(30)
    sde, optimiser = (
        tm.Diffusion(unit_sphere, lambda t, y: net(y)),
        torch.optim.SGD(net.parameters(), 0.1),
    )
    counts = []
    for _ in range(2):
        ys = solve(sde, y0, compiled=True)
        assert_close(ys, solve(sde, y0).detach())
        ys.sum().backward()
        optimiser.step()
        counts.append(len(compilations))
    assert counts[0] == counts[1] > 0

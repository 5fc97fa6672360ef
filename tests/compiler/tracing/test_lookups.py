"""Functions that look things up by the time are fused, and agree with eager torch."""

import math
import random

import numpy as np
import pytest
import torch
import torchsde
from support import SDE, assert_close, cpu_kernels, on_sphere
from torch import nn
from torch.nn.utils import parametrizations

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels
from torchsde_manifold.engine.step.system import System

pytestmark = [cpu_kernels, pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")]
slow = pytest.mark.slow
STEPS, DT = 8, 1 / 32


class Latent(nn.Module):
    """`look` gives two features for each path, which join the state in a network."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, look, batch=5, hidden=4, wrap=lambda layer: layer):
        super().__init__()
        self.look, self.batch = look, batch
        self.net = nn.Sequential(wrap(nn.Linear(5, hidden)), nn.Tanh(), nn.Linear(hidden, 3))
        self.scales = nn.ModuleList(nn.Linear(1, 1) for _ in range(3))
        self.clock_net, self.table = nn.Linear(4, 2), nn.Embedding(STEPS + 2, 2)
        self.context = nn.Parameter(torch.randn(STEPS + 1, batch, 2))
        self.ts, self.labels = torch.arange(STEPS + 1) * DT, torch.arange(batch) % 3
        self.rows = [nn.Parameter(row) for row in torch.randn(STEPS + 1, batch, 2)]

    def f(self, t, y):
        return self.net(torch.cat([y, self.look(self, t, y).expand(len(y), 2)], 1))

    def g(self, t, y):
        return torch.cat([net(y[:, i : i + 1]) for i, net in enumerate(self.scales)], 1).sigmoid()

    def h(self, t, y):
        return -y.roll(1, 1)


def searched(m, t, y):
    return m.context[min(torch.searchsorted(m.ts, t, right=True), len(m.ts) - 1)]


def interpolated(m, t, y):
    i = torch.bucketize(t, m.ts, right=True).clamp_(1, STEPS)
    return torch.lerp(m.context[i - 1], m.context[i], (t - m.ts[i - 1]) / DT)


def embedded(m, t, y):
    angles = t.item() * torch.tensor([3.0, 11.0])
    return m.clock_net(torch.cat([angles.sin(), angles.cos()]))


def assigned(m, t, y):
    out = torch.zeros(len(y), 2)
    out[:, 0], out[:, 1] = y[:, 2], m.context[int(t / DT), :, 0]
    return out


def edited(m, t, y):
    row = m.table.weight[0] * 2
    row += float(t)
    return row


def per_path(m, t, y):
    i = torch.searchsorted(m.ts, t[:, 0].contiguous()).clamp(max=STEPS)
    return m.context[i, torch.arange(len(y))]


LOOKS = {
    "searchsorted": searched,
    "int": lambda m, t, y: m.context[int(t / DT)],
    "batch first": lambda m, t, y: m.context.transpose(0, 1)[:, (t / DT).long()],
    "part of a row": lambda m, t, y: m.context[int(t / DT), :, 1:],
    "list": lambda m, t, y: m.rows[round(t.item() / DT)],
    "lerp": interpolated,
    "time embedding": embedded,
    "embedding of the step": lambda m, t, y: m.table((t.type_as(y) / DT).long()),
    "labels": lambda m, t, y: m.table(m.labels) * math.cos(9 * t),
    "numbers": lambda m, t, y: y[:, :2] * math.sin(9 * t) + torch.full_like(y[:, :2], float(t)),
    "numpy": lambda m, t, y: y.new_tensor(np.interp(t, [0, 0.1, 1], [1, -1, 5])) - y[:, 1:],
    "branch": lambda m, t, y: y[:, :2] * (2.0 if t < 0.1 else -1.0),
    "mask": lambda m, t, y: torch.where(m.context[int(t / DT)] > 0, y[:, :2], y[:, 1:]),
    "assignment": assigned,
    "edited result": edited,
}


def results(model, compiled, method="cep", ts=None, integrate=torchsde.sdeint, **more):
    torch.manual_seed(1)
    y0, learnables = on_sphere(model.batch).requires_grad_(), [*model.parameters(), *model.rows]
    options = {"compile": compiled, **more.pop("options", {})}
    ts, sde = model.ts[::4] if ts is None else ts, tm.ConstrainedSDE(model, tm.Sphere())
    ys, kl = integrate(sde, y0, ts, dt=DT, method=method, logqp=True, options=options, **more)
    if not ys.requires_grad:
        return ys, kl
    loss = ys.sin().sum() + kl.square().sum()
    return ys, kl, *torch.autograd.grad(loss, [y0, *learnables], materialize_grads=True)


def assert_as_eager(model, compiled="auto", **options):
    expected = results(model, False, **options)
    for a, b in zip(results(model, compiled, **options), expected, strict=True):
        assert_close(a, b.detach(), 1e-10, 1e-10)


@pytest.fixture
def eager_steps(monkeypatch):
    """The start of each step that a compiled solve takes in plain torch."""
    seen, advance = [], System.advance

    def noting(system, state, dw, *clock, **options):
        if system.options.compile and type(state) is torch.Tensor:
            seen.append(clock[0].flatten()[0].item())
        return advance(system, state, dw, *clock, **options)

    monkeypatch.setattr(System, "advance", noting)
    return seen


@pytest.mark.parametrize("name", LOOKS)
def test_each_form_is_fused(name, auto_interprets, eager_steps):
    assert_as_eager(Latent(LOOKS[name], batch=20 if name == "assignment" else 5))
    assert not eager_steps


@pytest.mark.parametrize("wrap", [nn.utils.weight_norm, parametrizations.weight_norm])
def test_normalised_weights_stay_layers(wrap, auto_interprets, eager_steps):
    assert_as_eager(Latent(LOOKS["int"], batch=20, hidden=16, wrap=wrap))
    assert not eager_steps


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cmp"},
        pytest.param({"method": "crk"}, marks=slow),
        {"integrate": torchsde.sdeint_adjoint},
        {"integrate": torch.no_grad()(torchsde.sdeint)},
        {"integrate": torch.inference_mode()(torchsde.sdeint)},
        {"options": {"on_failure": "nan"}},
        {"ts": [STEPS * DT, 0]},
        pytest.param({"method": "cmp", "adaptive": True, "rtol": 0.1, "atol": 0.1}, marks=slow),
    ],
    ids=["cmp", "crk", "adjoint", "no_grad", "inference", "masked", "backwards", "adaptive"],
)
def test_with_other_features(options, auto_interprets, eager_steps):
    assert_as_eager(Latent(interpolated), **options)
    assert not eager_steps


@pytest.mark.parametrize("is_simple", [True, False])
def test_a_large_network_of_the_time_runs_once_a_step(is_simple, auto_interprets, eager_steps):
    net = nn.Sequential(nn.Linear(1, 128), nn.Tanh(), nn.Linear(128, 128))

    def drift(t, y):
        sizes = net(t.reshape(1))[:3] * y.roll(1, 1)
        # No script can hold this, so the kernel has to take the network after all.
        return sizes if is_simple else sizes * (t > 0.1).long().reshape(1)

    def run(compiled):
        torch.manual_seed(1)
        sde, options = tm.Diffusion(tm.Sphere(), drift), {"compile": compiled}
        ys = torchsde.sdeint(sde, on_sphere(256), [0, 0.25], dt=DT, method="cep", options=options)
        return ys, *torch.autograd.grad(ys.sin().sum(), net.parameters())

    for a, b in zip(run("auto"), run(False), strict=True):
        assert_close(a, b.detach(), 1e-10)
    programs = [
        x.forward.program for x in kernels._cache.values() if isinstance(x, kernels.Lowered)
    ]
    assert any(node.op == "dense" for node in programs[-1].live_nodes()) != is_simple
    assert not eager_steps


def test_an_encoder_learns_through_the_adjoint_in_float32(auto_interprets, eager_steps):
    torch.set_default_dtype(torch.float32)
    model, encoder = Latent(searched, batch=20, hidden=16), nn.GRU(2, 2)
    data, y0 = model.context.detach(), on_sphere(20)
    del model.context

    def gradients(compiled):
        torch.manual_seed(1)
        model.context, sde = encoder(data)[0], tm.ConstrainedSDE(model, tm.Sphere())
        ys, kl = torchsde.sdeint_adjoint(
            sde,
            y0,
            model.ts.double(),
            dt=DT,
            method="cep",
            logqp=True,
            options={"compile": compiled},
            adjoint_params=(model.context, *model.net.parameters()),
        )
        return torch.autograd.grad(ys.sin().sum() + kl.sum(), [*encoder.parameters()])

    for a, b in zip(gradients("auto"), gradients(False), strict=True):
        assert_close(a, b, 1e-5, 1e-4)
    assert not eager_steps


def test_times_for_each_path(auto_interprets, eager_steps):
    assert_as_eager(Latent(per_path), ts=torch.stack([torch.zeros(5), torch.rand(5) / 4]))
    assert not eager_steps


@slow
@pytest.mark.parametrize("backend", ["cpp", "triton"])
def test_built_kernels(backend, request, eager_steps):
    if backend == "triton":
        request.getfixturevalue("triton_backend")
    assert_as_eager(Latent(lambda *args: searched(*args) * embedded(*args)), True)
    assert not eager_steps


@slow
@pytest.mark.parametrize("learns", [False, True])
def test_large_states(learns, eager_steps):
    field, y0 = torch.randn(STEPS, 3, 40, 3, requires_grad=learns), torch.randn(3, 40, 3)
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: field[int(t / DT)] + y.roll(1, 1) * math.cos(t))

    def run(compiled):
        torch.manual_seed(1)
        start = nn.functional.normalize(y0, dim=2)
        ys = torchsde.sdeint(sde, start, [0, STEPS * DT], dt=DT, options={"compile": compiled})
        return ys, *(torch.autograd.grad(ys.sin().sum(), field) if learns else ())

    for a, b in zip(run(True), run(False), strict=True):
        assert_close(a, b.detach(), 1e-10)
    assert not eager_steps


def test_simulate_with_a_short_last_batch(auto_interprets, eager_steps):
    def drift(t, y):
        return y.roll(1, 1) * torch.full((len(y), 1), math.cos(20 * t))

    def mean(compiled):
        torch.manual_seed(1)
        sde, observables = tm.Diffusion(tm.Sphere(), drift), {"x": lambda t, y: y[:, 0]}
        options = {"compile": compiled}
        run = tm.simulate(
            sde, torch.eye(3)[0], [0, 0.25], observables, 50, DT, "cep", options, chunk_size=32
        )
        return run.mean["x"]

    assert_close(mean("auto"), mean(False))
    assert not eager_steps


def test_a_second_solve_reads_new_values_without_a_long_trace(auto_interprets, monkeypatch):
    model = Latent(searched)
    results(model, "auto", "cmp")
    model.context = nn.Parameter(torch.randn_like(model.context))
    traced, advance = [], System.advance
    monkeypatch.setattr(
        System, "advance", lambda s, *a, **k: traced.append(s) or advance(s, *a, **k)
    )
    assert_as_eager(model, method="cmp")
    assert not any(system.options.compile for system in traced)


def only_at(step, rare):
    """No sample of the times falls into these steps."""
    return lambda m, t, y: rare(m, y) if int(t / DT) == step else y[:, :2] * 1.5


@pytest.mark.parametrize("grad_mode", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize(
    "rare",
    [
        lambda m, y: y[:, :2].sin(),
        lambda m, y: y[:, :2] * 2.5,
        lambda m, y: y[:, 1:] * 1.5,
        lambda m, y: y[:, :2] * (1.5 + 0 * torch.rand(()).item()),
        lambda m, y: y[:, :2] * (1.5 + 0 * m.labels.add_(1)[0].item()),
    ],
    ids=["function", "number", "slice", "draw", "write"],
)
def test_a_step_that_departs_from_the_trace_runs_eagerly(
    rare, grad_mode, auto_interprets, eager_steps
):
    with grad_mode():
        assert_as_eager(Latent(only_at(3, rare)))
    assert eager_steps == [3 * DT]


@pytest.mark.parametrize("source", ["drift", "bm"])
def test_a_gradient_that_turns_up_late_is_kept(source, auto_interprets):
    pulse = torch.ones(3, requires_grad=True)

    def late(t, name):
        return pulse if source == name and t == 3 * DT else torch.zeros(3)

    def bm(start, end):
        return late(start, "bm").expand(2, 3) * DT

    bm.shape, bm.levy_area_approximation = (2, 3), "none"
    sde = tm.ConstrainedSDE(SDE(lambda t, y: late(t, "drift") - y), tm.Unconstrained())
    ys = torchsde.sdeint(sde, torch.zeros(2, 3), [0, STEPS * DT], bm, "cep", DT)
    assert_close(torch.autograd.grad(ys[-1].sum(), pulse)[0], 2 * DT * (1 - DT) ** 4)


def test_rare_side_effects_happen_as_often_as_in_eager_torch(auto_interprets):
    def counts(compiled):
        calls = []
        results(Latent(only_at(3, lambda m, y: calls.append(1) or y[:, :2] * 1.5)), compiled)
        return len(calls)

    assert counts("auto") == counts(False) > 0


class Clipped(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x * 1)
    backward = staticmethod(lambda ctx, gradient: gradient.clamp(-1e-3, 1e-3))


def slope_in_time(m, t, y):
    with torch.enable_grad():
        s = torch.tensor(float(t), requires_grad=True)
        return y[:, :2] * torch.autograd.grad((s * y.detach() * 0 + s.sin()).mean(), s)[0]


@pytest.mark.parametrize(
    "look",
    [
        lambda m, t, y: y[:, :2].sin() if t < 0.12 else y[:, :2].cos(),
        lambda m, t, y: y[:, int(t / DT) % 3, None],
        lambda m, t, y: m.context[int(t / DT)] * torch.rand(()),
        lambda m, t, y: m.context[int(t / DT)] * (1 + 0 * random.random()),
        lambda m, t, y: Clipped.apply(m.context[int(t / DT)]),
        slope_in_time,
    ],
    ids=["branches", "column", "torch's draws", "Python's draws", "custom gradient", "∂/∂t"],
)
def test_what_cannot_be_repeated_falls_back(look, auto_interprets, eager_steps):
    assert_as_eager(Latent(look))
    assert len(eager_steps) == STEPS


def test_an_index_beyond_the_table_raises_as_in_eager_torch(auto_interprets):
    table = torch.randn(STEPS, 3)
    sde = SDE(lambda t, y: y + table[int(t / DT) + 2 * int(t == 3 * DT) * STEPS])
    with pytest.raises(IndexError):
        torchsde.sdeint(
            tm.ConstrainedSDE(sde, tm.Sphere()), on_sphere(4), [0, 0.25], None, "cep", DT
        )


@pytest.mark.parametrize("name", ["searchsorted", "part of a row"])
def test_the_gradient_of_a_context_is_not_filled_at_each_step(name, auto_interprets):
    model = Latent(LOOKS[name])
    pending, seen = [results(model, "auto")[0].grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    parents = (parent for node in seen for parent, _ in node.next_functions)
    # One serves all the steps, and one the KL rate at the last time.
    assert sum(getattr(x, "variable", None) is model.context for x in parents) == 2

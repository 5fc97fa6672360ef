"""The compiled paths give the eager answer, whatever the equation does."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from support import (
    SDE,
    assert_close,
    assert_same_with_gradients,
    cpu_kernels,
    on_sphere,
    run_python,
    solve,
    unit_sphere,
)
from torch import nn

import torchsde_manifold as tm
from torchsde_manifold.compiler import CompilerError, kernels
from torchsde_manifold.compiler.backends.cpp import toolchain


def swallowing(t, y):
    try:
        return float(t) * y.flip(1)
    except Exception:
        return y


def assigning(t, y):
    out = torch.zeros(len(y), 3)
    out[:, 0] = y[:, 1] * t
    out[:, 1:] += y[:, :2].sin()
    return out


def twins(t, y):
    a, b = torch.tensor([0.0, 0.0, 0.0]), torch.tensor([0.0, 0.0, 0.0])
    a[0], b[1] = 3, 5
    return a * y.flip(1) + b


def with_buffer(batch):
    count = torch.zeros(())
    return lambda t, y: count.add_(0.01) * y.flip(1)


def per_path(batch):
    rates = torch.randn(batch, 3)
    return lambda t, y: rates * y.flip(1) + rates[:, :1] * t


def interacting(batch):
    weights = torch.randn(batch, batch) / batch
    return lambda t, y: weights @ y


def by_coordinate(batch):
    vector, matrix = torch.randn(3), torch.randn(3, 3)
    return lambda t, y: y @ matrix + vector * y + (vector * t).cos()


# For each hazard, a drift for the batch size, and whether the whole step must still fuse.
HAZARDS = {
    "mean over paths": (lambda batch: lambda t, y: y.mean(0) - y.flip(1), False),
    "first path": (lambda batch: lambda t, y: y[0] - y.flip(1), False),
    "roll over paths": (lambda batch: lambda t, y: y.roll(1, 0), False),
    "reshape over paths": (lambda batch: lambda t, y: y.T.reshape(y.shape), False),
    "matrix over paths": (interacting, False),
    "batch norm": (
        lambda batch: lambda t, y: nn.functional.batch_norm(y, None, None, training=True).tanh(),
        False,
    ),
    "branch on t": (lambda batch: lambda t, y: y.flip(1) if t > 0.1 else -y.flip(1), False),
    "branch on values": (lambda batch: lambda t, y: y.flip(1) if y.sum() > 0 else y, False),
    "float(t)": (lambda batch: lambda t, y: math.sin(9 * float(t)) * y.flip(1), True),
    "caught float(t)": (lambda batch: swallowing, False),
    "numpy": (lambda batch: lambda t, y: torch.as_tensor(np.sin(y.cpu().numpy())), False),
    "random op": (lambda batch: lambda t, y: torch.randn_like(y), False),
    "random factory": (lambda batch: lambda t, y: torch.rand(3) * y, False),
    "dropout": (lambda batch: lambda t, y: nn.functional.dropout(y.flip(1)), False),
    "mutated tensor": (with_buffer, False),
    "per-path tensor": (per_path, None),
    "path number": (
        lambda batch: lambda t, y: torch.arange(len(y))[:, None] / 10 * y.flip(1),
        True,
    ),
    "batch size": (lambda batch: lambda t, y: y.flip(1) * 7 / len(y), True),
    "where on t": (lambda batch: lambda t, y: torch.where(t > 0.1, y.flip(1), -y.flip(1)), True),
    "assignment": (lambda batch: assigning, True),
    "twins that part": (lambda batch: twins, True),
    "coordinate tensors": (by_coordinate, True),
}


@pytest.mark.filterwarnings("ignore:The midpoint iteration")  # It cannot settle on a random drift.
@pytest.mark.parametrize("batch", [3, 20])
@pytest.mark.parametrize("name", HAZARDS)
def test_hazards_give_the_eager_answer(name, batch, auto_interprets, routes, caplog):
    make, fuses = HAZARDS[name]

    def run(compiled):
        torch.manual_seed(0)
        return solve(tm.Diffusion(unit_sphere, make(batch)), on_sphere(batch), compiled=compiled)

    assert_close(run("auto"), run(False))
    assert routes()[0] == "interpreted"
    if fuses is not None or batch > 3:
        assert ("cannot be fused whole" in caplog.text) == (fuses is False)


@cpu_kernels
@pytest.mark.parametrize("on_failure", ["raise", "nan"], ids=["many steps", "one step"])
def test_a_gradient_kernel_that_cannot_be_built_runs_unbuilt(on_failure, monkeypatch):
    def fail(text):
        raise CompilerError("the disk is full")

    kernels._cache.clear()
    sde, y0 = tm.Diffusion(tm.Sphere()), on_sphere(4).requires_grad_()
    losses = [
        solve(sde, y0, method="cep", compiled=compiled, on_failure=on_failure).sin().sum()
        for compiled in (True, True, False)
    ]
    monkeypatch.setattr(toolchain, "load", fail)
    with pytest.warns(RuntimeWarning, match="the disk is full") as caught:
        first, second, expected = (torch.autograd.grad(loss, y0)[0] for loss in losses)
    kernels._cache.clear()
    assert len(caught) == 1
    assert_close(torch.stack([first, second]), expected)


@cpu_kernels
def test_changes_between_calls_are_seen_without_compiling(compilations):
    closure = [0.3, torch.tensor([0.1, 0.2, 0.3])]

    def drift(t, y):
        return (model.weight * model.level + model.rate * closure[0]) * y.flip(1) + closure[1]

    model = SDE(
        drift, weight=nn.Parameter(torch.tensor(0.7)), rate=0.9, constraint=tm.Spheroid(0.8)
    )
    model.register_buffer("level", torch.tensor(1.5))
    changes = [
        lambda: None,
        lambda: model.weight.mul_(3),
        lambda: model.level.add_(1),
        lambda: setattr(model, "rate", -4.1),
        lambda: closure.__setitem__(0, 1.7),
        lambda: closure.__setitem__(1, torch.randn(3)),
        lambda: model.constraint.c.fill_(1.3),
    ]
    with torch.no_grad():
        for index, change in enumerate(changes):
            change()
            y0, ts = torch.eye(3)[[0] * (20 + index)], [0, 0.1 * (index + 1)]
            assert_close(solve(model, y0, ts, compiled=True), solve(model, y0, ts))
            assert len(compilations) == 1


@pytest.mark.slow
def test_zeros_of_a_matrix_are_not_remembered():
    matrix, y0 = torch.eye(3), torch.eye(3)[[0] * 20]
    sde = tm.Diffusion(lambda y: ((y @ matrix) * y).sum(-1) - 1)
    for entry in (0.0, 0.4):
        matrix[1, 2] = entry
        assert_close(solve(sde, y0, compiled=True), solve(sde, y0))


@pytest.mark.slow
def test_ones_among_weights_are_not_remembered():
    weights, y0 = torch.ones(3), torch.eye(3)[[0] * 20]
    sde = tm.Diffusion(lambda y: (weights * y * y).sum(-1) - 1)
    for entries in ([1.0, 1.0, 2.0], [1.0, 3.0, 1.0], [1.0, 3.0, 2.0]):
        weights.copy_(torch.tensor(entries))
        assert_close(solve(sde, y0, compiled=True), solve(sde, y0))


def test_learnable_ones_get_their_gradient():
    weights = torch.tensor([1.0, 1.0, 2.0], requires_grad=True)
    assert_same_with_gradients(
        lambda y: (weights * y * y,), [on_sphere(20).requires_grad_()], [weights], compiles=False
    )


@cpu_kernels
def test_masks_and_signs_need_no_new_kernel(compilations):
    pattern, y0 = torch.ones(3), torch.eye(3)[[0] * 20]
    sde = tm.Diffusion(unit_sphere, lambda t, y: pattern * y.flip(1).sin())
    for entries in ([1.0, 0.0, 0.0], [0.0, 1.0, 1.0], [1.0, -1.0, 1.0], [1.0, 1.0, 1.0]):
        pattern.copy_(torch.tensor(entries))
        assert_close(solve(sde, y0, compiled=True), solve(sde, y0))
    assert len(compilations) == 1


@cpu_kernels
@pytest.mark.parametrize("size", [3, 10])
@pytest.mark.slow
def test_only_stragglers_run_the_loops(size, compilations, each_toolchain):
    sde = tm.Diffusion(lambda y: (y**6).sum(-1) - 1, sigma=0.8)
    y0 = torch.eye(size)[[0] * 333]
    assert_close(solve(sde, y0, compiled=True), solve(sde, y0))
    common, rare = compilations[0].split("FOR_EACH_GROUP_IN(stragglers)")
    newton, rescue = rare.split("continue;")
    assert [part.count("int turn") for part in (common, newton, rescue)] == [0, 1, 2]


def test_per_path_constraint(routes):
    radii = 1 + torch.rand(30)
    sde, y0 = tm.Diffusion(lambda y: (y * y).sum(-1) - radii**2), on_sphere(30) * radii[:, None]
    ys = solve(sde, y0, compiled=True)
    assert_close(ys, solve(sde, y0))
    assert_close(ys.norm(dim=-1), radii)
    assert routes()[0] == "fused"


def test_a_factor_of_zero_hides_no_nan():
    with pytest.raises(tm.ProjectionError, match="non-finite"):
        solve(tm.Diffusion(unit_sphere, lambda t, y: 0.0 * y.log()), -torch.eye(3), compiled=True)


class StraightThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, grad):
        return grad


def frozen(y):
    with torch.no_grad():
        return y.sin()


def force_from_a_new_leaf(y):
    leaf = y.detach().requires_grad_()
    return torch.autograd.grad((leaf[:, 1:].sin() * leaf[:, :1]).sum(), leaf, create_graph=True)[0]


def force_by_backward(y):
    leaf = y.detach().requires_grad_()
    leaf.sin().sum().backward()
    return leaf.grad


def viewed_without_grad(y):
    with torch.no_grad():
        view = y[:, :1]
    return view.sin()


def clamped_through_data(y):
    y.data.clamp_(-0.3, 0.3)
    return y


def given_new_data(y):
    y.data = y.data.sign()
    return y


def scripted():
    source = "def f(x):\n    return x * torch.tanh(x) + x.sin()\n"
    return torch.jit.CompilationUnit(source).f


GRADIENT_TRICKS = [
    *(StraightThrough.apply, torch.detach, frozen, force_from_a_new_leaf, force_by_backward),
    *(viewed_without_grad, clamped_through_data, given_new_data, scripted),
]


@pytest.mark.parametrize("function", GRADIENT_TRICKS, ids=lambda function: function.__name__)
def test_gradients_flow_as_autograd_has_them(function, auto_interprets):
    function = scripted() if function is scripted else function
    gain, y0 = torch.rand(3, requires_grad=True), on_sphere(4).requires_grad_()
    sde = tm.Diffusion(unit_sphere, lambda t, y: y * function(gain * y.flip(1)))

    def results(compiled):
        ys = solve(sde, y0, compiled=compiled)
        return ys.detach(), *torch.autograd.grad(ys.sum(), [y0, gain], materialize_grads=True)

    expected = results(False)
    for _ in range(3):  # TorchScript changes its plan after a few calls.
        for a, b in zip(results("auto"), expected, strict=True):
            assert_close(a, b)


@cpu_kernels
@pytest.mark.slow
def test_a_script_that_torch_has_fused_does_not_crash_the_trace():
    run_python(
        """
        import torch, torchsde
        import torchsde_manifold as tm
        torch._C._jit_override_can_fuse_on_cpu(True)
        torch._C._jit_set_te_must_use_llvm_cpu(False)
        f = torch.jit.CompilationUnit("def f(x):\\n    return x * x.tanh() + x.sin()\\n").f
        sde, y0, ys = tm.Diffusion(tm.Sphere(), lambda t, y: f(y)), torch.eye(3), []
        for mode in (False, "auto"):
            torch.manual_seed(0)
            ys.append(torchsde.sdeint(sde, y0, [0, 0.2], dt=0.01, options={"compile": mode}))
            assert "TensorExpr" in str(torch.jit.last_executed_optimized_graph())
        torch.testing.assert_close(*ys)
        """
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_a_network_under_torch_compile_is_traced_like_any_other(auto_interprets, routes):
    net = torch.compile(nn.Sequential(nn.Linear(3, 3), nn.Tanh()), backend="eager")
    sde = tm.Diffusion(unit_sphere, lambda t, y: net(y))
    assert_close(*(solve(sde, torch.eye(3), compiled=c).detach() for c in ("auto", False)))
    assert routes() == ["interpreted", "eager"]


def test_hooks_on_saved_tensors_change_no_gradient(auto_interprets, routes):
    sde, y0 = (
        tm.Diffusion(lambda y: (y * y.sin()).sum(-1) - math.sin(1)),
        torch.eye(3).requires_grad_(),
    )
    with torch.autograd.graph.save_on_cpu():
        losses = [solve(sde, y0, compiled=c).square().sum() for c in ("auto", False)]
    assert_close(*(torch.autograd.grad(loss, y0)[0] for loss in losses))
    assert routes() == ["interpreted", "eager"]


def test_a_parameter_read_in_vain_gets_no_gradient(auto_interprets):
    used, unused = nn.Linear(3, 3), nn.Linear(3, 3)
    sde = tm.Diffusion(unit_sphere, lambda t, y: (used(y), unused(y))[0])
    solve(sde, torch.eye(3), compiled="auto").sum().backward()
    assert used.weight.grad.any() and unused.weight.grad is unused.bias.grad is None


def test_vectorised_jacobian(auto_interprets):
    def ends(compiled, y0, weight):
        sde = tm.Diffusion(unit_sphere, lambda t, y: (y @ weight).tanh() @ weight.T * weight[0, 0])
        return solve(sde, y0, compiled=compiled)[-1]

    inputs = on_sphere(2), torch.randn(3, 20) / 3
    expected = torch.autograd.functional.jacobian(partial(ends, False), inputs)
    actual = torch.autograd.functional.jacobian(partial(ends, "auto"), inputs, vectorize=True)
    for a, b in zip(actual, expected, strict=True):
        assert_close(a, b)

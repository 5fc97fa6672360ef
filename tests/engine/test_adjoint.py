"""`sdeint_adjoint` neither doubles nor loses a gradient, and has no side effects."""

import math
import threading
from functools import partial

import pytest
import torch
import torchsde
from support import SDE, assert_close, both_ways, solve
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchsde_manifold as tm


class Growth(SDE):
    """dy = rate·context·y dt, so the end is exp(rate·context·t)·y0."""

    def __init__(self):
        super().__init__(self.drift, lambda t, y: 0 * y, constraint=tm.Unconstrained(), context=1.0)
        self.rate = nn.Parameter(torch.tensor([0.5]))

    def drift(self, t, y):
        return self.rate * self.context * y

    def forward(self, y0, compiled=False, **arguments):
        options = {"compile": compiled}
        return torchsde.sdeint_adjoint(self, y0, [0, 1], dt=0.05, options=options, **arguments)[-1]


def assert_exact(gradient, expected=math.e**0.5):
    assert_close(gradient, expected, 0, 1e-3)  # Twenty steps of second order.


@both_ways
def test_hooks_see_the_whole_gradient_once(compiled):
    model, seen = Growth(), []
    model.rate.register_hook(lambda gradient: seen.append(gradient) or gradient.square())
    model(torch.ones(1, 1), compiled).sum().backward()
    assert len(seen) == 1
    assert_exact(model.rate.grad, math.e)


def test_hooks_and_retained_gradients_of_a_listed_context():
    model, weight = Growth(), torch.ones(1, requires_grad=True)
    model.context = weight * 1
    model.context.retain_grad()
    model.context.register_hook(lambda gradient: 2 * gradient)
    model(torch.ones(1, 1), adjoint_params=[model.context, weight]).sum().backward()
    assert_exact(model.context.grad)
    assert_exact(weight.grad)


@both_ways
@pytest.mark.parametrize("change", [-4.0, 1e-4])
def test_a_change_in_place_of_one_row_is_refused(change, compiled):
    model, y0 = Growth(), torch.ones(300, 1)
    model.context = torch.ones(300, 1)
    ends = model(y0, compiled)
    model.context[17] += change
    with pytest.raises(RuntimeError, match="could not reproduce"):
        ends.sum().backward()


def test_two_solves_with_their_own_contexts_share_one_backward_pass():
    model, ends = Growth(), []
    for value in (1.0, -2.0):
        model.context = context = torch.tensor(value)
        ends.append(model(torch.ones(1, 1)))
    sum(ends).backward()
    assert_exact(model.rate.grad, math.exp(0.5) - 2 * math.exp(-1))
    assert model.context is context


@both_ways
@pytest.mark.parametrize("value", [0.5, -0.3])
def test_functional_call_reaches_the_swapped_weights(value, compiled):
    model, rate = Growth(), torch.tensor([value], requires_grad=True)
    torch.func.functional_call(model, {"rate": rate}, (torch.ones(1, 1), compiled)).backward()
    assert_exact(rate.grad, math.exp(value))
    assert model.rate.grad is None and isinstance(model.rate, nn.Parameter)


def test_a_weight_that_was_replaced_out_of_sight_is_refused():
    weights = [torch.ones(1, requires_grad=True)]
    sde = tm.Diffusion(tm.Unconstrained(), lambda t, y: weights[0] * y)
    ys = torchsde.sdeint_adjoint(sde, torch.ones(1, 1), [0, 0.1], dt=0.1, adjoint_params=weights)
    weights[0] = torch.ones(1)
    with pytest.raises(RuntimeError, match="replaced"):
        ys.sum().backward()


FORMS = {
    "tensor": lambda model: model.rate,
    "module": lambda model: model,
    "generator": lambda model: model.parameters(),
    "named": lambda model: model.named_parameters(),
    "dict": lambda model: dict(model.named_parameters()),
    "ParameterDict": lambda model: nn.ParameterDict({"a": model.rate}),
    "groups": lambda model: torch.optim.SGD(model.parameters(), 0.1).param_groups,
    "nested and repeated": lambda model: [[model.rate, None], (model,), torch.ones(2)],
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_adjoint_params(form):
    model = Growth()
    model(torch.ones(1, 1), adjoint_params=FORMS[form](model)).backward()
    assert_exact(model.rate.grad)


@pytest.mark.parametrize(
    ("form", "cause"),
    [(lambda x: iter(()), "used up"), (list, "slice, view"), (lambda x: [x.data], "`.data`")],
)
def test_adjoint_params_that_would_get_nothing_are_reported(form, cause):
    model = Growth()
    with pytest.warns(RuntimeWarning, match=cause):
        model(torch.ones(1, 1), adjoint_params=form(model.rate))


def test_no_adjoint_params_may_be_meant():
    y0 = torch.ones(1, 1, requires_grad=True)
    Growth()(y0, adjoint_params=()).backward()
    assert_exact(y0.grad)
    with pytest.raises(TypeError, match="tensors or modules"):
        Growth()(y0, adjoint_params=["rate"])


def test_noise_that_is_drawn_only_in_the_middle_is_replayed():
    gain = torch.ones(3, requires_grad=True)

    def drift(t, y):
        return gain * (nn.functional.dropout(y) if 0.1 < t < 0.2 else y)

    sde = SDE(drift, constraint=tm.Unconstrained())
    expected = torch.autograd.grad(solve(sde, torch.eye(3), [0, 0.3], 0.01, "cep").sum(), gain)
    torch.manual_seed(1)
    arguments = {"method": "cep", "options": {"compile": False}, "adjoint_params": gain}
    ys = torchsde.sdeint_adjoint(sde, torch.eye(3), [0, 0.3], dt=0.01, **arguments)
    assert_close(torch.autograd.grad(ys.sum(), gain)[0], expected[0])


def test_threads_repeat_no_draws():
    results = []

    def train():
        for _ in range(5):
            sde, y0 = tm.Diffusion(tm.Unconstrained()), torch.zeros(2, 1, requires_grad=True)
            ys = torchsde.sdeint_adjoint(sde, y0, [0, 0.4], dt=0.05, options={"compile": False})
            ys.sum().backward()
            results.extend([ys[-1, 0].item(), torch.rand(()).item()])

    threads = [threading.Thread(target=train, daemon=True) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(60)
    assert len(set(results)) == 40


@pytest.mark.parametrize("method", ["cmp", "cep"])
def test_a_checkpoint_may_repeat_a_solve_whose_checks_are_skipped(method):
    layer = torch.nn.Linear(3, 3)
    inner = SDE(lambda t, y: layer(y), lambda t, y: 0.3 + 0.1 * y.cos(), sde_type="ito")
    sde, y0 = tm.ConstrainedSDE(inner, tm.Sphere()), torch.eye(3).requires_grad_()

    def slope(wrap):
        return torch.autograd.grad(wrap(solve, sde, y0, (0, 0.1), 0.05, method).sum(), layer.weight)

    expected = slope(lambda function, *args: function(*args))
    for _ in range(3):
        assert_close(slope(partial(checkpoint, use_reentrant=False))[0], expected[0])


@pytest.mark.parametrize("change", ["context", "gain", "calls"])
def test_a_change_behind_a_zero_weight_is_refused_if_it_matters(change):
    sde = SDE(
        lambda t, y: sde.weight * sde.gain * sde.context,
        weight=torch.nn.Parameter(torch.zeros(())),
        context=torch.ones(2, 1),
        gain=1.0,
        calls=7,
        constraint=tm.Unconstrained(),
    )
    y = torchsde.sdeint_adjoint(sde, torch.ones(2, 1), [0, 0.2], dt=0.1)[-1].mean()
    if change == "context":
        sde.context[0] = 5
    else:
        setattr(sde, change, 5)
    if change == "calls":
        assert torch.autograd.grad(y, sde.weight)[0].item() == pytest.approx(0.2)
    else:
        with pytest.raises(RuntimeError, match="could not reproduce"):
            y.backward()

"""The proved pattern of a Jacobian covers the true one, and is refused where it could change."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

from torchsde_manifold.geometry.pattern import jacobian_pattern

SITES = 6
ORDER = [4, 0, 0, 2, 5, 1]


def written(x):
    out = torch.ones_like(x)
    out[:, 1:] = x[:, :-1]
    view = out[:, ::2]
    view.mul_(x[:, 1::2]).add_(1)
    out[:, [0, 3]] += x[:, [5, 4]]
    return out


def order():
    return torch.tensor(ORDER)


def spinor(x):
    z = torch.view_as_complex(x[..., :2].contiguous())
    return x * (z * z.roll(1, 1).conj()).abs()[..., None]


# Each maps (batch, sites, 3) to the same shape, and has no entry that vanishes identically.
EXACT = {
    "pointwise": lambda x: functional.softplus(x.sin() * x) / (2 + x.tanh()),
    "roll": lambda x: x * x.roll(1, 1),
    "flip": lambda x: x.flip(1).exp(),
    "diff": lambda x: torch.cat([x.diff(dim=1), x[:, :1]], 1),
    "pad": lambda x: functional.pad(x[:, 1:], (0, 0, 0, 1), value=3.0) * x,
    "circular": lambda x: functional.pad(x.mT, (1, 0), mode="circular").mT[:, :-1],
    "normalize": lambda x: functional.normalize(x, dim=-1),
    "softmax": lambda x: x.softmax(-1),
    "index": lambda x: x[:, ORDER] * x.index_select(1, order().flip(0)),
    "gather": lambda x: x.gather(1, order()[:, None].expand_as(x)),
    "index_add": lambda x: x.index_add(1, order(), x.square()),
    "scatter_add": lambda x: x.scatter_add(1, order()[:, None].expand_as(x), x.square()),
    "stack": lambda x: torch.stack([a * b for a, b in zip(x.unbind(1), x.flip(1).unbind(1))], 1),  # noqa: B905
    "layer": lambda x: functional.linear(x, torch.linspace(1, 2, 9).view(3, 3), torch.ones(3)),
    "einsum": lambda x: torch.einsum("bsi,bsi->bs", x, x.roll(2, 1))[..., None].expand_as(x),
    "vector": lambda x: x * (x @ torch.ones(3))[..., None],
    "det": lambda x: (x.view(-1, 2, 3, 3).det()[..., None].repeat(1, 1, 9)).view_as(x),
    "written": written,
    "global": lambda x: x - x[..., :1].mean(1, keepdim=True),
    "complex": spinor,
    "vmap": lambda x: torch.func.vmap(lambda one: one * one.roll(1, 0))(x),
}
COVERING = {
    "cross": lambda x: torch.linalg.cross(x, x.roll(1, 1)),
    "hinge": lambda x: x + (x.roll(1, 1) - 0.5).relu(),
    "where": lambda x: torch.where(x > 0, x.roll(1, 1), x.roll(-1, 1)),
    "largest": lambda x: x * x.max(-1, keepdim=True).values,
    "detached": lambda x: x * x.roll(1, 1).detach(),
}


def proved(function, x, *more):
    pattern = jacobian_pattern(function, x, *more)
    mask = torch.zeros(pattern.shape, dtype=torch.bool)
    mask[pattern.rows, pattern.columns] = True
    return mask


def observed(function):
    x = torch.randn(1, SITES, 3)
    return torch.autograd.functional.jacobian(function, x).reshape(-1, x.numel()) != 0


@pytest.mark.parametrize("name", EXACT)
def test_pattern_at_zero_is_that_of_a_general_point(name):
    function = EXACT[name]
    assert torch.equal(proved(function, torch.zeros(3, SITES, 3)), observed(function))


@given(st.lists(st.sampled_from([*EXACT, *COVERING]), min_size=1, max_size=4), st.integers(1, 3))
def test_pattern_of_a_composition_covers_its_jacobian(names, paths):
    def function(x):
        for name in names:
            x = (EXACT | COVERING)[name](x.contiguous())
        return x

    mask = proved(function, torch.zeros(paths, SITES, 3))
    assert all((mask | ~observed(function)).all() for _ in range(2))


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, y):
        return y * 1

    @staticmethod
    def backward(ctx, grad):
        return grad.flip(1)


def hides_its_branch(y, t):
    try:
        return y.roll(1, 1) if t > 1 else y
    except Exception:
        return y


def hooked(y, t):
    z = y * 1
    z.register_hook(lambda grad: grad.flip(1))
    return z


UNPROVABLE = {
    "branch on y": lambda y, t: y if y.sum() > 0 else y.flip(1),
    "branch on t": lambda y, t: y if t < 1 else y.flip(1),
    "caught branch": hides_its_branch,
    "math": lambda y, t: y.roll(math.floor(t), 1),
    "shift": lambda y, t: y.roll(t.long().item(), 1),
    "tolist": lambda y, t: y[:, y[0].argsort().tolist()],
    "numpy": lambda y, t: y.roll(int(y.detach().cpu().numpy()[0, 0]), 1),
    "list of tensors": lambda y, t: y[:, [t.long()]],
    "tensor of tensors": lambda y, t: y[:, torch.tensor([t]).long()],
    "slice by t": lambda y, t: y[:, t.long() :],
    "index by t": lambda y, t: y[:, (torch.arange(4) + t.long()) % 4],
    "nearest": lambda y, t: y.gather(1, y.argmin(1, keepdim=True)),
    "mask": lambda y, t: y[:, y[0] > -9],
    "equal": lambda y, t: y if torch.equal(y, y.abs()) else y.flip(1),
    "random": lambda y, t: y[:, torch.randperm(4)],
    "custom": lambda y, t: Reversed.apply(y) * 2,
    "hook": hooked,
    "unknown": lambda y, t: torch.fft.fft(y).real,
    "coupled paths": lambda y, t: y - y.mean(0),
    "swapped paths": lambda y, t: y.flip(0),
    "by path": lambda y, t: y.gather(1, torch.arange(len(y))[:, None]),
    "raises": lambda y, t: y.no_such_method(),
}


@pytest.mark.parametrize("name", UNPROVABLE)
def test_what_could_change_is_not_proved(name):
    y, state = torch.ones(3, 4), torch.get_rng_state()
    assert jacobian_pattern(UNPROVABLE[name], y, torch.tensor(0.0)) is None
    assert torch.equal(torch.get_rng_state(), state)


def test_a_counter_is_neither_trusted_nor_advanced():
    calls = torch.zeros((), dtype=torch.int64)
    assert jacobian_pattern(lambda y: y.roll(int(calls.add_(1)), 1), torch.ones(2, 4)) is None
    assert calls == 0


def test_a_coupling_that_time_switches_on_is_in_the_pattern():
    mask = proved(lambda y, t: y + t * y.flip(1), torch.ones(2, 2), torch.tensor(0.0))
    assert mask.all()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_networks_for_each_coordinate_are_diagonal(mode):
    nets = [nn.Sequential(nn.Linear(1, 99), nn.Softplus(), nn.Linear(99, 1)) for _ in range(4)]

    def scales(y):
        return torch.cat([net(x) for net, x in zip(nets, y.split(1, 1), strict=True)], 1).sigmoid()

    with mode():
        assert jacobian_pattern(scales, torch.ones(2, 4)).is_diagonal
        assert not jacobian_pattern(lambda y: scales(y).flip(1), torch.ones(2, 4)).is_diagonal


def test_a_large_pattern_is_linear_in_size_or_given_up():
    spins = torch.ones(2, 10_000, 3)
    assert len(jacobian_pattern(lambda x: x.square().sum(-1), spins).rows) == 30_000
    assert jacobian_pattern(lambda x: x * x.sum((1, 2), keepdim=True), spins) is None

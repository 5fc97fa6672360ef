import pytest
import torch
import torchsde
from support import (
    CHANNELS,
    METHODS,
    NOISE_TYPES,
    SDE,
    Increments,
    assert_close,
    both_ways_in_ci,
    cpu_kernels,
    diffusion_of,
    on_sphere,
    solve,
    unit_sphere,
)
from torch import nn

import torchsde_manifold as tm


def paths_of(method, noise_type, constraints, compiled, sde_type="stratonovich"):
    """Paths as a function of the start, and of parameters of the drift, noise and manifold."""

    def function(start, gain, scale, axes):
        def surface(y):
            rows = [(y * y / axes).sum(-1) - 1, y[:, 0] - 0.3 * axes[0] * y[:, 1]]
            return torch.stack(rows[:constraints], 1)

        sde = SDE(
            lambda t, y: gain * (y.roll(1, 1) + t).sin(),
            diffusion_of(noise_type, scale),
            noise_type,
            sde_type,
        )
        y0 = tm.Constraint(surface).project(start)
        return solve(
            tm.ConstrainedSDE(sde, surface), y0, [0, 0.05, 0.1], method=method, compiled=compiled
        )

    inputs = (
        on_sphere(2),
        torch.tensor(0.7),
        torch.tensor([0.3, 0.4, 0.5]),
        torch.tensor([1.1, 0.8, 1.3]),
    )
    return function, tuple(x.requires_grad_() for x in inputs)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [1, 2])
@pytest.mark.parametrize("noise_type", NOISE_TYPES)
@pytest.mark.parametrize("method", METHODS)
def test_gradcheck(method, noise_type, constraints):
    assert torch.autograd.gradcheck(
        *paths_of(method, noise_type, constraints, False), atol=1e-8, rtol=1e-6
    )


@pytest.mark.parametrize(
    "case",
    [
        ("cmp", "diagonal", 1, "stratonovich"),
        ("cmp", "general", 2, "ito"),
        ("cep", "scalar", 2, "stratonovich"),
        ("cep", "diagonal", 1, "ito"),
        ("tmp", "additive", 2, "stratonovich"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_compiled_gradcheck(case, routes):
    assert torch.autograd.gradcheck(*paths_of(*case[:3], True, case[3]), atol=1e-8, rtol=1e-6)
    assert set(routes()) == {"fused"}


@both_ways_in_ci
def test_gradgradcheck(compiled):
    assert torch.autograd.gradgradcheck(*paths_of("cmp", "diagonal", 1, compiled), fast_mode=True)


@pytest.mark.parametrize("beside_nan", [False, True])
@pytest.mark.parametrize("kink", [torch.relu, torch.abs])
def test_distance_to_a_constraint_with_no_gradient_on_the_manifold(kink, beside_nan):
    y = torch.tensor([[2.0, 0], [0, -5], *[[torch.nan, 0]] * beside_nan], requires_grad=True)
    distance = tm.Constraint(lambda y: kink(y.norm(dim=1) - 1)).distance(y)[:2]
    assert_close(distance, torch.tensor([1.0, 4]))


@pytest.mark.parametrize("other", [1, 1 + 1e-9], ids=["all exact", "beside a rounded point"])
@pytest.mark.parametrize("by_solve", [False, True], ids=["project", "start of a solve"])
def test_second_derivative_from_a_point_exactly_on_the_manifold(by_solve, other):
    y0 = torch.tensor([[0.6, 0, 0.8], [0, other, 0]])

    def landed(weight):
        constraint = tm.Constraint(lambda y: unit_sphere(y) + weight * y[:, 2] ** 2)
        return solve(tm.Diffusion(constraint), y0)[0] if by_solve else constraint.project(y0)

    weight = torch.zeros((), requires_grad=True)
    assert torch.autograd.gradgradcheck(landed, weight, atol=1e-7, rtol=1e-6)


@both_ways_in_ci
def test_gradient_at_a_start_that_is_exactly_on_the_manifold(compiled):
    def function(y0, radius):
        return solve(tm.Diffusion(tm.Sphere(radius)), y0, compiled=compiled)

    assert torch.autograd.gradcheck(
        function, (torch.eye(3).requires_grad_(), torch.tensor(1.0, requires_grad=True))
    )


@both_ways_in_ci
def test_gradient_of_a_moving_constraint_and_of_the_noise(compiled):
    def function(speed, increments):
        moving = tm.Constraint(lambda t, y: unit_sphere(y) - speed * t.sin(), time_dependent=True)
        return solve(
            tm.Diffusion(moving),
            torch.eye(3)[:2],
            bm=Increments(increments, 0.05),
            compiled=compiled,
        )

    speed, increments = torch.tensor(0.5), 0.2 * torch.randn(4, 2, 3)
    assert torch.autograd.gradcheck(
        function, (speed.clone().requires_grad_(), increments), fast_mode=True
    )
    assert torch.autograd.gradcheck(function, (speed, increments.requires_grad_()), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [False, True])
def test_fused_gradient_of_per_path_tensors_and_derived_parameters(adjoint, routes):
    context, log_gain = nn.Parameter(torch.randn(20, 4)), nn.Parameter(torch.randn(3))

    def drift(t, y):
        return log_gain.exp() * context[:, 1:].tanh() * y.flip(1) + context[:, :1] * t

    sde = SDE(drift, context=context, log_gain=log_gain, constraint=unit_sphere)
    y0, inputs = on_sphere(20), (context, log_gain)
    expected = torch.autograd.grad(solve(sde, y0).sum(), inputs)
    actual = torch.autograd.grad(solve(sde, y0, compiled=True, adjoint=adjoint).sum(), inputs)
    assert_close(actual[0], expected[0])
    assert_close(actual[1], expected[1])
    assert routes()[-1] == "fused"


def test_gradient_of_a_complex_solve():
    def function(z, rate):
        sde = tm.ConstrainedSDE(
            SDE(lambda t, z: 1j * rate * z.flip(1), lambda t, z: 0.3j * z), tm.Sphere()
        )
        return solve(sde, tm.Sphere().project(z), [0, 0.1])

    inputs = torch.randn(1, 2, dtype=torch.complex128), torch.tensor(0.5)
    assert torch.autograd.gradcheck(function, tuple(x.requires_grad_() for x in inputs))


class Latent(nn.Module):
    """A latent SDE with a context from an encoder, on a learnable spheroid."""

    noise_type = "diagonal"

    def __init__(self, sde_type="ito", dropout=0.0):
        super().__init__()
        self.sde_type, self.encoder = sde_type, nn.Linear(2, 4)
        self.net = nn.Sequential(
            nn.Linear(8, 70), nn.Tanh(), nn.Dropout(dropout), nn.Linear(70, 70), nn.Linear(70, 3)
        )
        self.scale = nn.Parameter(torch.full((3,), 0.3))
        self.constraint = tm.Spheroid(nn.Parameter(torch.tensor(0.8)))

    def f(self, t, y):
        return self.net(torch.cat([t.expand(len(y), 1), y, self.context], 1))

    def g(self, t, y):
        return self.scale * (1 + y.sin() / 2)

    def h(self, t, y):
        return -y.roll(1, 1)


def latent_gradients(
    integrate, dropout=0.0, compiled=False, create_graph=False, with_context=False, **arguments
):
    torch.manual_seed(0)
    model, start = Latent(dropout=dropout), torch.randn(5, 3, requires_grad=True)
    model.context = model.encoder(torch.randn(5, 2))
    if with_context:
        arguments["adjoint_params"] = (model.context, *model.parameters())
    arguments = {"method": "cmp", "dt": 0.01, "options": {"compile": compiled}} | arguments
    result = integrate(model, model.constraint.project(start), [0, 0.13, 0.4], **arguments)
    loss = sum(x.sin().sum() for x in result) if isinstance(result, tuple) else result.sin().sum()
    inputs = [start, *model.parameters()]
    gradients = torch.autograd.grad(loss, inputs, create_graph=create_graph)
    if create_graph:
        gradients = torch.autograd.grad(sum(x.square().sum() for x in gradients), inputs)
    return torch.cat([x.flatten() for x in gradients]), torch.get_rng_state()


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        *({"method": method} for method in METHODS),
        {"compiled": True},
        {"dropout": 0.3},
        {"dropout": 0.3, "compiled": True},
        {"logqp": True},
        {"adaptive": True, "atol": 1e-3},
        {"create_graph": True, "dt": 0.1},
        {"bm": "interval"},
    ],
    ids=str,
)
def test_adjoint_equals_backpropagation(arguments):
    if "bm" in arguments:
        arguments = {
            "bm": torchsde.BrownianInterval(
                0, 0.4, (5, 3), entropy=1, device=torch.get_default_device()
            )
        }
    expected, generator = latent_gradients(torchsde.sdeint, **arguments | {"compiled": False})
    actual, generator_after = latent_gradients(
        torchsde.sdeint_adjoint, with_context=True, **arguments
    )
    assert_close(actual, expected, 1e-10 * expected.abs().max().item())
    assert torch.equal(generator, generator_after)


@both_ways_in_ci
@pytest.mark.parametrize("noise_type", NOISE_TYPES)
def test_adjoint_params_are_honoured(noise_type, compiled):
    scale, gain = torch.full((3,), 0.4, requires_grad=True), torch.tensor(0.5, requires_grad=True)
    sde = tm.ConstrainedSDE(
        SDE(lambda t, y: gain * y.flip(1), diffusion_of(noise_type, scale), noise_type), unit_sphere
    )
    y0, bm = on_sphere(3), Increments.random(4, 3, CHANNELS[noise_type], 0.05)
    (expected,) = torch.autograd.grad(solve(sde, y0, bm=bm).sum(), scale)
    torchsde.sdeint_adjoint(
        sde, y0, [0, 0.2], bm, dt=0.05, adjoint_params=[scale], options={"compile": compiled}
    ).sum().backward()
    assert_close(scale.grad, expected)
    assert gain.grad is None


@pytest.mark.parametrize(
    "argument",
    [
        {"adjoint_method": "euler"},
        {"adjoint_adaptive": True},
        {"adjoint_rtol": 1e-3},
        {"adjoint_atol": 1e-3},
        {"adjoint_options": {"a": 1}},
    ],
    ids=str,
)
def test_meaningless_adjoint_arguments_are_reported(argument):
    with pytest.warns(RuntimeWarning, match=f"{next(iter(argument))} has no effect"):
        torchsde.sdeint_adjoint(
            tm.Diffusion(unit_sphere), torch.eye(3), [0, 0.1], dt=0.1, **argument
        )


def test_adjoint_gives_no_partial_gradient_and_reports_missed_tensors():
    radius, y0 = torch.tensor(1.0, requires_grad=True), torch.eye(3).requires_grad_()
    sde = tm.Diffusion(lambda y: (y * y).sum(-1) - radius**2)
    with pytest.warns(RuntimeWarning, match="not parameters of the SDE"):
        solve(sde, y0, adjoint=True).sum().backward()
    assert radius.grad is None
    assert_close(y0.grad, torch.autograd.grad(solve(sde, y0).sum(), y0)[0])


@pytest.mark.parametrize("noise_type", NOISE_TYPES)
def test_adjoint_of_ito_noise_finds_the_modules_parameters(noise_type):
    scale = nn.Parameter(torch.full((3,), 0.4))
    ito = SDE(None, diffusion_of(noise_type, scale), noise_type, "ito", scale=scale)
    sde, y0 = tm.ConstrainedSDE(ito, unit_sphere), on_sphere(3)
    gradients = [torch.autograd.grad(solve(sde, y0, adjoint=a).sum(), scale) for a in (True, False)]
    assert_close(gradients[0][0], gradients[1][0])


def test_adjoint_refuses_an_equation_that_changed_before_backward():
    model = Latent()
    model.context = torch.ones(3, 4)
    ys = solve(model, model.constraint.project(torch.eye(3)), adjoint=True)
    model.context.neg_()
    with pytest.raises(RuntimeError, match="could not reproduce"):
        ys.sum().backward()


@pytest.mark.slow
def test_adjoint_saves_few_tensors_at_a_time():
    class Saved:
        live = most = 0

        def __init__(self, tensor):
            self.tensor = tensor.detach()
            Saved.live += 1
            Saved.most = max(Saved.most, Saved.live)

        def __del__(self):
            Saved.live -= 1

    def peak(steps):
        Saved.most = 0
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            y0 = torch.eye(3).requires_grad_()
            solve(tm.Diffusion(tm.Sphere()), y0, [0, 1], 1 / steps, adjoint=True).sum().backward()
        return Saved.most

    assert peak(640) <= 4 * peak(64)


@pytest.mark.slow
@cpu_kernels
def test_training_never_recompiles(compilations, routes):
    small = SDE(
        lambda t, y: small.net(y) + small.context, net=nn.Linear(3, 3), constraint=unit_sphere
    )
    for model, width in ((small, 3), (Latent(dropout=0.1), 4)):
        optimiser = torch.optim.SGD(model.parameters(), 0.01)
        for step in range(3):
            model.context = torch.randn(20 + step, width)
            optimiser.zero_grad()
            solve(model, torch.eye(3)[[0] * (20 + step)], compiled=True).sum().backward()
            optimiser.step()
            assert not (step and compilations)
            compilations.clear()
    assert routes() == ["fused"] * 3 + ["fused geometry"] * 3


def test_forward_mode_is_refused():
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError):
        solve(tm.Diffusion(unit_sphere), torch.eye(3))

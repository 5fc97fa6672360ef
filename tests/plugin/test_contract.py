"""torchsde's interface: every way to write an SDE, its arguments, and its traps."""

import math

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from support import (
    CHANNELS,
    METHODS,
    NOISE_TYPES,
    SDE,
    Increments,
    assert_close,
    both_ways,
    both_ways_in_ci,
    diffusion_of,
    on_sphere,
    run_python,
    solve,
    unit_sphere,
)

import torchsde_manifold as tm
from torchsde_manifold.engine.inputs.grid import make_grid


def written_as(form, noise_type, sde_type):
    def f(t, y):
        return y.roll(1, 1) * (1 + t)

    g = diffusion_of(noise_type, torch.tensor([0.3, 0.4, 0.5]))

    def g_prod(t, y, v):
        return g(t, y) * v if noise_type == "diagonal" else (g(t, y) @ v[:, :, None])[..., 0]

    methods = {
        "f": f,
        "g": g,
        "g_prod": g_prod,
        "f_and_g": lambda t, y: (f(t, y), g(t, y)),
        "f_and_g_prod": lambda t, y, v: (f(t, y), g_prod(t, y, v)),
    }
    attributes = {name: staticmethod(methods[name]) for name in form.split()}
    return type("Plain", (), {"noise_type": noise_type, "sde_type": sde_type, **attributes})()


@pytest.mark.slow
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", NOISE_TYPES)
@pytest.mark.parametrize("method", METHODS)
def test_every_way_to_write_an_sde(method, noise_type, sde_type, routes):
    y0, bm = on_sphere(5), Increments.random(4, 5, CHANNELS[noise_type], 0.05)

    def run(form, compiled=False):
        sde = tm.ConstrainedSDE(written_as(form, noise_type, sde_type), unit_sphere)
        return solve(sde, y0, method=method, bm=bm, compiled=compiled)

    expected = run("f g")
    for form in ("f g_prod", "f_and_g", "f_and_g_prod"):
        assert_close(run(form), expected)
    assert_close(run("f g", compiled=True), expected)
    assert routes()[-1] == "fused"


def test_names_and_own_constraint():
    y0, swirl = on_sphere(4), lambda t, y: y.roll(1, 1)
    expected = solve(tm.Diffusion(unit_sphere, swirl), y0)
    hidden = SDE(prior=swirl, f_and_g=lambda t, y: (9 * y.flip(1), y), constraint=unit_sphere)
    for sde in (hidden, tm.ConstrainedSDE(hidden, unit_sphere)):
        torch.manual_seed(1)
        ys = torchsde.sdeint(sde, y0, [0, 0.2], dt=0.05, method="cMP", names={"drift": "prior"})
        assert_close(ys, expected)


def test_wrapper_defaults_to_cmp_and_refuses_stock_methods():
    sde, y0 = tm.ConstrainedSDE(SDE(), unit_sphere), on_sphere(4)
    assert torch.equal(solve(sde, y0, method=None), solve(sde, y0, method="cmp"))
    assert torch.equal(solve(sde, y0, method=tm.ProjectedEuler), solve(sde, y0, method="cEP"))
    for integrate in (torchsde.sdeint, torchsde.sdeint_adjoint):
        with pytest.raises(ValueError, match="would ignore the constraint"):
            integrate(sde, y0, [0, 1], method="midpoint")


def test_solver_classes_work_as_torchsde_builds_them():
    from torchsde._core.base_sde import ForwardSDE, RenameMethodsSDE
    from torchsde._core.base_solver import BaseSDESolver

    sde, y0, bm = (
        tm.ConstrainedSDE(SDE(), unit_sphere),
        on_sphere(4),
        Increments.random(4, 4, 3, 0.05),
    )
    solver = tm.ProjectedMidpoint(
        ForwardSDE(RenameMethodsSDE(sde)), bm, 0.05, False, 1e-5, 1e-4, 1e-5, {}
    )
    assert isinstance(solver, BaseSDESolver)
    expected = solve(sde, y0, [0, 0.05, 0.2], bm=bm)
    assert_close(solver.integrate(y0, torch.tensor([0, 0.05, 0.2]), ())[0], expected)
    assert_close(solver.step(0.0, 0.05, y0, ())[0], expected[1])


@pytest.mark.slow
def test_stock_methods_are_bit_identical_whatever_the_import_order():
    run_python("""
        import torch
        from torchsde import BrownianInterval, sdeint, sdeint_adjoint

        class Model(torch.nn.Module):
            noise_type = "diagonal"
            def __init__(self, sde_type):
                super().__init__()
                self.sde_type, self.a = sde_type, torch.nn.Parameter(torch.tensor(0.5))
                self.constraint = lambda y: (y * y).sum(-1) - 1
            def f(self, t, y): return -self.a * y
            def g(self, t, y): return self.a * y.cos()
            def h(self, t, y): return y

        def results():
            for kind, method in [("ito", None), ("ito", "euler"), ("ito", "milstein"),
                                 ("stratonovich", "heun"), ("stratonovich", "reversible_heun")]:
                for integrate in (sdeint, sdeint_adjoint):
                    model = Model(kind)
                    bm = BrownianInterval(0, 1, (3, 4), entropy=1,
                                          levy_area_approximation="space-time")
                    ys, kl = integrate(model, torch.eye(3), [0, 1], bm, method, dt=0.25, logqp=True)
                    yield from (ys, kl, *torch.autograd.grad(ys.sum() + kl.sum(), model.a))
            yield torch.get_rng_state()

        before = list(results())
        import torchsde_manifold
        assert all(map(torch.equal, before, results()))
        for integrate in (sdeint, sdeint_adjoint):
            ys = integrate(Model("ito"), torch.eye(3), [0, 1], method="cmp", dt=0.1)
            assert (ys.norm(dim=-1) - 1).abs().max() < 1e-6
    """)


@pytest.mark.parametrize(
    ("ts", "dt", "steps"),
    [
        ([0, 1], 0.1, 10),
        ([0, 1], 0.3, 4),
        ([0, 0.25, 1], 0.1, 11),
        ([0, 1e-9], 1, 1),
        (torch.linspace(0, 5, 51, dtype=torch.float32), 0.1, 50),
        (torch.linspace(0, 5, 51, dtype=torch.float32).double(), 0.1, 50),
        (np.linspace(0, 1, 11), torch.tensor(0.01, dtype=torch.float32), 100),
        (torch.tensor([40_000, 40_001], dtype=torch.float32), 1e-3, 1000),
        (torch.arange(3), 0.5, 4),
    ],
)
def test_number_of_steps(ts, dt, steps):
    assert make_grid(ts, dt, torch.float32).steps == steps


@given(st.lists(st.floats(1e-3, 2), min_size=1, max_size=5), st.floats(1e-2, 1), st.floats(-50, 50))
def test_steps_tile_the_intervals(gaps, dt, start):
    ts = start + np.cumsum([0, *gaps])
    grid = make_grid(ts, dt, torch.float64)
    starts, _, ends, sizes, _ = grid.clock(0, grid.steps).numpy().T
    assert (starts[1:] == ends[:-1]).all() and (ends[grid.outputs - 1] == ts[1:]).all()
    assert sizes.max() <= dt * (1 + 1e-4)


@both_ways
def test_float32_far_from_time_zero(compiled):
    spin = tm.Diffusion(tm.Sphere(), lambda t, y: torch.stack([-y[:, 1], y[:, 0]], 1), 0.0)
    ts = torch.tensor([40_000, 40_000.5], dtype=torch.float32)
    ys = solve(spin, torch.eye(2, dtype=torch.float32)[:1], ts, 1e-3, compiled=compiled)
    assert ys.dtype == torch.float32
    assert_close(ys[-1, 0], [math.cos(0.5), math.sin(0.5)], 500 * 2.0**-23)


def test_one_output_time_and_one_path():
    y0 = on_sphere(1)
    assert torch.equal(solve(tm.Diffusion(unit_sphere), y0, [0.0]), y0[None])
    assert_close(
        solve(tm.Diffusion(unit_sphere), y0, compiled=True), solve(tm.Diffusion(unit_sphere), y0)
    )


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("own_noise", [False, True])
@pytest.mark.parametrize("iterations", [None, 1])
def test_extra_state_continues_a_solve(own_noise, adjoint, iterations):
    sde, y0 = tm.Diffusion(tm.Spheroid(0.8)), torch.eye(3)[:2]
    integrate = torchsde.sdeint_adjoint if adjoint else torchsde.sdeint
    bm = None if own_noise else Increments.random(8, 2, 3, 0.05)
    options = {"compile": False, "projection_iterations": iterations}
    torch.manual_seed(1)
    half, state = integrate(sde, y0, [0, 0.2], bm, dt=0.05, extra=True, options=options)
    rest = integrate(
        sde, half[-1], [0.2, 0.4], bm, dt=0.05, extra_solver_state=state, options=options
    )
    assert_close(rest[-1], solve(sde, y0, [0, 0.4], bm=bm, projection_iterations=iterations)[-1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_logqp_of_normal_and_tangential_drifts(method, noise_type):
    def g(t, y):
        half = torch.full_like(y, 0.5)
        return half if noise_type == "diagonal" else torch.diag_embed(half)

    def rates(f):
        sde = tm.ConstrainedSDE(SDE(f, g, noise_type, h=lambda t, y: 0 * y), unit_sphere)
        ys, kl = torchsde.sdeint(
            sde, on_sphere(4, 2), [0, 0.1, 0.3], method=method, dt=0.01, logqp=True
        )
        assert ys.shape == (3, 4, 2)
        return kl

    assert_close(rates(lambda t, y: 7 * y), 0, 1e-25)
    speed_three = rates(
        lambda t, y: 3 * torch.stack([-y[:, 1], y[:, 0]], 1) / y.norm(dim=1, keepdim=True) + y
    )
    assert_close(speed_three, torch.tensor([[0.1], [0.2]]) * (3 / 0.5) ** 2 / 2)


def test_logqp_uses_the_projected_noise():
    """On the line x = y, B = diag(1, 2) gives the variance 5/2, and f − h = (1, 0) the speed √½."""
    sde = SDE(
        lambda t, y: y.new_tensor([1.0, 0.0]).expand_as(y),
        lambda t, y: y.new_tensor([1.0, 2.0]).expand_as(y),
        sde_type="ito",
        h=lambda t, y: 0 * y,
        constraint=lambda y: y[:, 0] - y[:, 1],
    )
    _, kl = torchsde.sdeint(sde, torch.ones(3, 2), [0, 1], method="cmp", dt=0.25, logqp=True)
    assert_close(kl, 0.5 * 0.5 / 2.5)


@pytest.mark.slow
@both_ways
def test_adaptive_steps_reduce_the_error_and_stay_on_the_manifold(compiled):
    """On the circle, noise along the rotation has the exact solution (cos W, sin W)."""
    turn = SDE(g=lambda t, y: torch.stack([-y[:, 1], y[:, 0]], 1)[:, :, None], noise_type="scalar")
    sde, y0, ts = tm.ConstrainedSDE(turn, unit_sphere), torch.eye(2)[[0] * 20], [0, 0.33, 1]
    errors = []
    for tol in (1e-2, 1e-4):
        bm = torchsde.BrownianInterval(0, 1, (20, 1), dtype=y0.dtype, device=y0.device, entropy=1)
        ys = torchsde.sdeint(
            sde,
            y0,
            ts,
            bm,
            dt=0.5,
            adaptive=True,
            rtol=tol,
            atol=tol,
            options={"compile": compiled},
        )
        assert_close(unit_sphere(ys), 0, 1e-15)
        errors.append((ys[-1] - torch.cat([bm(0, 1).cos(), bm(0, 1).sin()], 1)).abs().mean())
    assert errors[1] < errors[0] / 5 and errors[1] < 2e-3


def test_adaptive_with_our_noise_is_seeded_and_reports_failure():
    def run(sde):
        torch.manual_seed(3)
        return torchsde.sdeint(
            sde,
            torch.eye(3),
            [0, 0.1, 0.2],
            dt=0.1,
            adaptive=True,
            atol=1e-2,
            options={"compile": False},
        )

    assert torch.equal(run(tm.Diffusion(unit_sphere)), run(tm.Diffusion(unit_sphere)))
    with pytest.raises(tm.ProjectionError, match="non-finite"):
        run(tm.Diffusion(unit_sphere, lambda t, y: y * (0.05 - t).sqrt()))


@both_ways_in_ci
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_grad_modes_agree_and_build_no_graph(mode, compiled):
    def make():
        weights = torch.tensor([1.0, 2.0, 3.0])
        ito = SDE(g=lambda t, y: (y * weights).cos() / 2, sde_type="ito")
        surface = tm.Constraint(lambda y: (y * y * weights).sum(-1) - 1)
        sdes = tm.ConstrainedSDE(ito, surface), tm.Langevin(surface, lambda y: y.square() @ weights)
        return sdes, surface.project(torch.ones(2, 3))

    sdes, y0 = make()
    expected = [solve(sde, y0, dt=0.02) for sde in sdes]
    with mode():
        sdes, y0 = make()
        for sde, paths in zip(sdes, expected, strict=True):
            ys = solve(sde, y0, dt=0.02, compiled=compiled)
            assert not ys.requires_grad
            assert_close(ys, paths)


def test_inputs_and_global_settings_are_left_alone():
    def settings():
        return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()

    y0, ts, options = on_sphere(50).float().double(), torch.tensor([0, 0.2]), {"compile": True}
    copies, before = (y0.clone(), ts.clone()), settings()
    torchsde.sdeint(tm.Diffusion(unit_sphere), y0, ts, dt=0.05, options=options)
    assert all(map(torch.equal, (y0, ts), copies)) and not y0.requires_grad
    assert options == {"compile": True} and settings() == before

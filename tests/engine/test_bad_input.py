import math

import numpy as np
import pytest
import torch
import torchsde
from support import SDE, Increments, assert_close, on_sphere, solve, unit_sphere

import torchsde_manifold as tm
from torchsde_manifold.sdes.equation import Equation


def call(**changes):
    arguments = {
        "sde": tm.Diffusion(unit_sphere),
        "y0": torch.eye(3),
        "ts": [0, 0.1],
        "dt": 0.05,
        "method": "cmp",
    }
    return torchsde.sdeint(**arguments | changes)


def with_constraint(fn, **flags):
    return {"sde": tm.Diffusion(tm.Constraint(fn, **flags))}


def with_sde(**parts):
    return {"sde": tm.ConstrainedSDE(SDE(**parts), unit_sphere)}


CASES = {
    "no constraint": (lambda: {"sde": SDE()}, "has no constraint"),
    "sum over all": (lambda: with_constraint(lambda y: (y * y).sum() - 1), r"\.sum\(-1\)"),
    "sum over paths": (lambda: with_constraint(lambda y: (y * y).sum(0) - 1), "couples paths"),
    "list of values": (lambda: with_constraint(lambda y: [y[:, 0], y[:, 1]]), "torch.stack"),
    "sigma": (lambda: {"sde": tm.Diffusion(unit_sphere, sigma=[1, 2])}, "each of the 3"),
    "comparison": (lambda: with_constraint(lambda y: (y * y).sum(-1) == 1), "real numbers"),
    "detached": (lambda: with_constraint(lambda y: unit_sphere(y.detach())), "detached"),
    "half detached": (lambda: with_constraint(lambda y: (y * y.detach()).sum(-1) - 1), "detached"),
    "numpy": (lambda: with_constraint(lambda y: np.square(y.cpu().numpy()).sum(-1) - 1), "NumPy"),
    "numpy inside": (
        lambda: with_constraint(lambda y: torch.as_tensor(np.linalg.norm(y.cpu(), axis=1)) - 1),
        "NumPy",
    ),
    "float(t)": (
        lambda: with_constraint(
            lambda t, y: unit_sphere(y) - math.sin(t.item()), time_dependent=True
        ),
        "dependence on `t`",
    ),
    "time not declared": (
        lambda: with_constraint(lambda t, y: unit_sphere(y) - t),
        "time_dependent=True",
    ),
    "misspelt option": (
        lambda: {"options": {"midpoint_iteration": 3}},
        "mean 'midpoint_iterations'",
    ),
    "no iterations": (lambda: {"options": {"midpoint_iterations": 0}}, "1 or more"),
    "bad on_failure": (lambda: {"options": {"on_failure": "skip"}}, "'raise' or 'nan'"),
    "bad compile": (lambda: {"options": {"compile": "yes"}}, "'auto', True or False"),
    "bad tol": (lambda: {"options": {"projection_tol": -1.0}}, "between 0 and 1"),
    "misspelt method": (lambda: {"method": "cpm"}, "'cmp'"),
    **{
        f"dt={dt}": (lambda dt=dt: {"dt": dt}, "`dt` must be")
        for dt in (0, -0.1, math.nan, math.inf)
    },
    "tiny dt": (lambda: {"dt": 1e-30}, "larger `dt`"),
    "turning ts": (lambda: {"ts": [0, 1, 0]}, "increasing"),
    "repeated ts": (lambda: {"ts": [0, 1, 1]}, "1 is repeated"),
    "scalar ts": (lambda: {"ts": 1.0}, "1-D"),
    "NaN y0": (lambda: {"y0": torch.tensor([[1, 0, 0], [math.nan, 0, 0]])}, r"NaN.*rows \[1\]"),
    "integer y0": (lambda: {"y0": torch.eye(3, dtype=torch.int64)}, "integer"),
    "half y0": (lambda: {"y0": torch.eye(3).half()}, "half-precision"),
    "bfloat16 y0": (lambda: {"y0": torch.eye(3).bfloat16()}, "half-precision"),
    "NumPy y0": (lambda: {"y0": np.eye(3)}, "torch.Tensor"),
    "1-D y0": (lambda: {"y0": torch.eye(3)[0]}, "expand"),
    "distant y0": (lambda: {"y0": 1.001 * torch.eye(3)}, "constraint.project"),
    "y0 at the centre": (lambda: {"y0": torch.zeros(2, 3)}, "constraint.project"),
    "y0 of another size": (
        lambda: {"sde": tm.Diffusion(tm.Torus(2, 1)), "y0": torch.eye(4)},
        "3 coordinates",
    ),
    "reflection": (
        lambda: {"sde": tm.Diffusion(tm.SpecialOrthogonal(3)), "y0": -torch.eye(3).reshape(1, 9)},
        "reflection",
    ),
    "mixed dtypes": (
        lambda: with_sde(f=lambda t, y: y @ torch.eye(3, dtype=torch.float32)),
        "mixes dtypes",
    ),
    "drift shape": (lambda: with_sde(f=lambda t, y: y[:, :1]), "drift must be"),
    "diffusion shape": (lambda: with_sde(noise_type="general"), "noise_type='diagonal'"),
    "scalar channels": (
        lambda: with_sde(g=lambda t, y: y[:, :, None].expand(3, 3, 2), noise_type="scalar"),
        "shape",
    ),
    "coupled Itô noise": (
        lambda: with_sde(g=lambda t, y: y - y.mean(0), sde_type="ito"),
        "couples",
    ),
    "detached Itô noise": (
        lambda: with_sde(g=lambda t, y: y.detach().sin(), sde_type="ito"),
        "detached",
    ),
    "bm batch": (lambda: {"bm": Increments.random(2, 4, 3, 0.05)}, "batch size"),
    "bm channels": (lambda: {"bm": Increments.random(2, 3, 2, 0.05)}, "channels"),
    "unknown name": (lambda: {"names": {"drift": "missing"}}, "no such method"),
    "logqp without h": (lambda: {"logqp": True}, "prior drift"),
    "foreign extra state": (lambda: {"extra_solver_state": (torch.ones(3),)}, "extra=True"),
}


@pytest.mark.parametrize("case", CASES)
def test_error_names_the_cause(case):
    changes, message = CASES[case]
    with pytest.raises(ValueError, match=message):
        call(**changes())


def test_functions_without_t_are_refused():
    with pytest.raises(TypeError, match=r"function of \(t, y\)"):
        tm.Diffusion(unit_sphere, torch.nn.Linear(3, 3))
    with pytest.raises(TypeError, match=r"'x' must be a function of \(t, y\)"):
        tm.simulate(tm.Diffusion(unit_sphere), torch.eye(3), [0, 1], {"x": lambda y: y})


def test_float32_data_is_projected_silently():
    y0 = on_sphere(100).float().double()
    start = solve(tm.Diffusion(unit_sphere), y0)[0]
    assert_close(unit_sphere(start), 0, 1e-15)
    assert_close(start, y0, 1e-7)


def test_tangential_midpoint_takes_y0_as_it_is():
    y0 = 2 * on_sphere(3)
    assert torch.equal(solve(tm.Diffusion(unit_sphere), y0, method="tmp")[0], y0)


def test_what_cannot_fit_in_memory_is_refused():
    y0 = torch.ones(1, 20_000).expand(1000, -1)
    with pytest.raises(MemoryError, match="FixedDistances"):
        call(sde=tm.Diffusion(lambda y: y[:, 1:] - y.mean(1, keepdim=True)), y0=y0)
    with pytest.raises(MemoryError, match="simulate"):
        call(y0=torch.eye(3)[:1].expand(10**6, -1), ts=torch.arange(10**6))


@pytest.mark.parametrize(
    "make",
    [
        lambda: tm.Sphere(-1),
        lambda: tm.Spheroid(math.nan),
        lambda: tm.Quadric(torch.ones(2, 3)),
        lambda: tm.Torus(1, 2),
        lambda: tm.PowerSurface(0),
        lambda: tm.Stiefel(2, 3),
        lambda: tm.FixedDistances([(0, 0)], 1),
        lambda: tm.FixedDistances([(0, 1), (1, 0)], 1),
        lambda: tm.FixedDistances([(0, 1), (1, 2)], [1, 2, 3]),
        lambda: tm.Sphere().on([0, 0])(torch.ones(1, 3)),
        lambda: tm.Sphere().on([0, 3])(torch.ones(1, 3)),
        lambda: tm.Langevin(tm.Sphere(), unit_sphere, -1),
        lambda: tm.ConstrainedSDE(object(), unit_sphere),
        lambda: tm.Constraint(lambda t, y: y, time_dependent=True).project(torch.ones(1, 3)),
    ],
)
def test_bad_arguments_of_the_built_ins(make):
    with pytest.raises(ValueError):
        make()


def test_checks_are_spared_only_while_nothing_changes(monkeypatch):
    def g(t, y):
        return (y.detach() if sde.hidden else y).sin()

    sde, checks, check = (
        SDE(g=g, sde_type="ito", constraint=unit_sphere, hidden=False),
        [],
        Equation.check,
    )
    monkeypatch.setattr(Equation, "check", lambda *args: checks.append(1) or check(*args))
    for _ in range(6):
        call(sde=sde)
    assert len(checks) == 3
    sde.hidden = True
    for _ in range(3):
        with pytest.raises(ValueError, match="detached"):
            call(sde=sde)

"""What the tests of `simulate` share."""

import torch
import torchsde
from support import assert_close, unit_sphere

import torchsde_manifold as tm

OBSERVABLES = {
    "x": lambda t, y: y[:, 0] + t,
    "outer": lambda t, y: y[:, :, None] * y[:, None, :],
    "histogram": lambda t, y: torch.nn.functional.one_hot((y[:, 2] > 0).long(), 2),
}


def simulate(compiled=False, **changes):
    arguments = {
        "sde": tm.Diffusion(unit_sphere),
        "y0": torch.eye(3)[0],
        "ts": [0, 0.1, 0.25],
        "observables": OBSERVABLES,
        "paths": 300,
        "dt": 0.05,
        "options": {"compile": compiled},
    }
    return tm.simulate(**arguments | changes)


def assert_same(a, b, atol=1e-13):
    assert (a.paths, a.failed) == (b.paths, b.failed)
    for field in ("mean", "sampling_error", "step_error"):
        assert getattr(a, field).keys() == getattr(b, field).keys()
        for name, value in getattr(a, field).items():
            assert_close(value, getattr(b, field)[name], atol)


def paths_with_seed(sde, y0, ts, dt, seed=0, **options):
    noise = (torch.tensor([seed, 0]),)
    return torchsde.sdeint(
        sde, y0, ts, dt=dt, extra_solver_state=noise, options={"compile": False, **options}
    )


def drifting(drift):
    return {"sde": tm.Diffusion(unit_sphere, drift)}


def on_a_line(observable, drift=None, **changes):
    """Brownian motion from 0, with the one observable 'x'."""
    sde = tm.Diffusion(tm.Unconstrained(), drift)
    return simulate(
        **{"sde": sde, "y0": torch.zeros(1), "observables": {"x": observable}} | changes
    )


def position(t, y):
    return y[:, 0]

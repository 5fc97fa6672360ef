"""Complex states are fused as pairs of reals. `test_differential` checks each operator."""

import cmath

import pytest
import torch
import torchsde
from support import SDE, assert_close, cpu_kernels

import torchsde_manifold as tm
from torchsde_manifold.compiler import CannotFuseError, Fused

pytestmark = cpu_kernels
slow = pytest.mark.slow


def amplitudes(*shape):
    z = torch.randn(shape, dtype=torch.complex128)
    return z / z.norm(dim=-1, keepdim=True)


def assert_as_eager(sde, z0, learnables, compiled, **options):
    def results(compiled):
        torch.manual_seed(1)
        values = torchsde.sdeint(
            sde, z0, [0, 0.1], dt=0.025, options={"compile": compiled}, **options
        )
        values = values if isinstance(values, tuple) else (values,)
        loss = sum((x * (1 + 2j)).real.sin().sum() for x in values)
        return *values, *(torch.autograd.grad(loss, learnables) if learnables else ())

    for a, b in zip(results(compiled), results(False), strict=True):
        assert_close(a.detach(), b.detach(), 1e-10, 1e-10)


@pytest.fixture
def whole_steps(caplog, routes):
    return lambda: sum("many steps" in x or "each step is one" in x for x in caplog.messages)


@pytest.mark.parametrize(
    ("method", "noise_type", "constraint"),
    [
        ("cep", "diagonal", tm.Sphere()),
        ("cmp", "scalar", lambda z: (z.abs() ** 2).sum(1) - 1),
        pytest.param("cep", "general", lambda z: (z.conj() * z).real.sum(1) - 1, marks=slow),
    ],
)
def test_a_measured_state_with_logqp(method, noise_type, constraint, auto_interprets, whole_steps):
    energy, rate = (torch.randn(2, 2, dtype=torch.complex128, requires_grad=True) for _ in range(2))
    diffusion = {
        "diagonal": lambda t, z: 1 + 0.3j * z @ rate,
        "scalar": lambda t, z: (z @ rate.mH)[:, :, None],
        "general": lambda t, z: torch.stack([z @ rate, 1j * z.flip(1)], 2),
    }[noise_type]
    drift, prior = lambda t, z: -1j * z @ (energy + energy.mH), lambda t, z: z * torch.exp(1j * t)
    sde = SDE(drift, diffusion, noise_type, "ito", h=prior, constraint=constraint)
    z0 = amplitudes(5, 2).requires_grad_()
    assert_as_eager(sde, z0, [z0, energy, rate], "auto", method=method, logqp=True)
    assert whole_steps() == 1


def test_a_complex_drive_that_is_looked_up(auto_interprets, whole_steps):
    pulses = torch.randn(5, 2, dtype=torch.complex128, requires_grad=True)
    sde = tm.Diffusion(tm.Sphere(), lambda t, z: pulses[int(t * 40)] * z * cmath.exp(9j * float(t)))
    assert_as_eager(sde, amplitudes(5, 2), [pulses], "auto")
    assert whole_steps() == 1


def test_unitary_frames(auto_interprets, whole_steps):
    frames = torch.linalg.qr(torch.randn(4, 2, 2, dtype=torch.complex128)).Q
    sde = tm.Diffusion(tm.Stiefel(2, 2), lambda t, z: 1j * z.flip(1), sigma=0.3)
    assert_as_eager(sde, frames, [], "auto", method="cep")
    assert whole_steps() == 1


@pytest.mark.parametrize(
    ("count", "learns"), [(2, False), *(pytest.param(64, x, marks=slow) for x in (False, True))]
)
def test_built_kernels_in_both_forms(count, learns, whole_steps):
    hop = torch.tensor(0.3 + 1j, requires_grad=learns)
    sde = tm.Diffusion(tm.Sphere(), lambda t, z: hop * z.roll(1, 1) + 1j * z.abs() * z, sigma=0.1)
    assert_as_eager(sde, amplitudes(6, count), [hop] * learns, True)
    assert whole_steps() == 1


def through_conjugate(z):
    view = z.conj()
    z *= 2
    return view


def through_real_view(z):
    torch.view_as_real(z).mul_(2)
    return z


@pytest.mark.parametrize(
    "function", [through_conjugate, through_real_view, torch.sqrt, torch.fft.fft]
)
def test_what_the_parts_cannot_repeat_is_refused(function):
    with pytest.raises(CannotFuseError, match="complex"):
        Fused(lambda y: [function(torch.complex(y, y)).imag], [torch.randn(20, 3)])


@pytest.mark.parametrize("use", ["product", "matrix", "keyword", "made before"])
def test_the_imaginary_part_of_a_conjugate_gets_its_gradient(use, auto_interprets, whole_steps):
    weights = torch.randn(2, 2, dtype=torch.complex128, requires_grad=True)
    before = weights[0].conj().imag
    drift = {
        "product": lambda t, y: y * weights[0].conj().imag,
        "matrix": lambda t, y: y @ weights.mH.imag,
        "keyword": lambda t, y: torch.mul(y, other=weights[0].conj().imag),
        "made before": lambda t, y: y * before,
    }[use]
    sde = tm.Diffusion(tm.Unconstrained(), drift)
    assert_as_eager(sde, torch.randn(3, 2), [weights], "auto")
    assert whole_steps() == 1

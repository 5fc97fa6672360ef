"""`FixedDistances` and `Stiefel`: their own solvers, shapes, devices and complex states."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, solve

import torchsde_manifold as tm
from torchsde_manifold.geometry.fixed_work import FixedWork

BODIES = {
    "tree": (lambda: tm.FixedDistances([(0, 1), (2, 1), (1, 3), (3, 4)], 1.0), (5, 3)),
    "frames": (lambda: tm.Stiefel(4, 2), (4, 2)),
    "wide frames": (lambda: tm.Stiefel(7, 5), (7, 5)),
    "rotations": (lambda: tm.SpecialOrthogonal(3), (3, 3)),
}


def dense_tangent(constraint, y, v):
    rows = constraint.jacobian(y)
    return v - (torch.linalg.pinv(rows) @ rows @ v[..., None])[..., 0]


@given(st.integers(0, 2**20), st.integers(2, 30), st.integers(0, 3))
def test_bonds_of_any_graph(seed, beads, loops):
    torch.manual_seed(seed)
    pairs = {(int(torch.randint(bead, ())), bead) for bead in range(1, beads)}
    pairs |= {tuple(sorted(torch.randperm(beads)[:2].tolist())) for _ in range(loops)}
    bonds = tm.FixedDistances([pair[:: (-1) ** i] for i, pair in enumerate(sorted(pairs))], 1.0)
    y, v = torch.randn(2, 3, 3 * beads)
    assert_close(bonds.tangent(y, v), dense_tangent(bonds, y, v), 1e-10)
    scale = 0.5 + torch.rand(3 * beads)
    weighted = bonds.with_metric(scale**-2).tangent(y, scale * v) / scale
    stretched = tm.Constraint(lambda z: bonds(scale * z))
    assert_close(weighted, dense_tangent(stretched, y / scale, v), 1e-10)


@pytest.mark.parametrize("scale", [1e-9, 0.8, 1, 30])
@pytest.mark.parametrize("gap", [0, 1e-6, 0.02, 1])
def test_wide_frames_at_any_distance_from_the_manifold(gap, scale):
    frames, v = tm.Stiefel(12, 6), torch.randn(3, 72)
    y = scale * (torch.linalg.qr(torch.randn(3, 12, 6)).Q.flatten(1) + gap * torch.randn(3, 72))
    expected = dense_tangent(frames, y, v)
    y[0, 0] = torch.nan
    assert_close(frames.tangent(y, v)[1:], expected[1:], 1e-13)


def test_a_solve_on_wide_frames_needs_no_eigenvectors(monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")
    frames = tm.Stiefel(64, 8)
    ys = solve(tm.Diffusion(frames), torch.eye(64, 8).view(1, -1), [0, 0.003], 0.001)
    assert_close(frames(ys), 0, 1e-14)


@given(st.integers(0, 2**20), st.integers(4, 8), st.floats(0, 1.8))
def test_fixed_work_solves_the_lyapunov_equation(seed, k, spread):
    torch.manual_seed(seed)
    basis, target = torch.linalg.qr(torch.randn(2, k, k)).Q, torch.randn(2, k, k)
    metric = basis * (spread * torch.rand(2, 1, k)).exp() @ basis.mT
    work = FixedWork(gap := metric - torch.eye(k))
    for solution, right in ((work.lyapunov(target), target), (work.lyapunov_of_gap(), gap)):
        assert_close(metric @ solution + solution @ metric, right, 1e-13)


def test_fixed_work_gives_nan_where_it_has_not_converged():
    gap = torch.diag_embed(torch.tensor([[-0.8, 0, 0, 0, 0], [-0.95, 0, 0, 0, 0]]))
    solution = FixedWork(gap).lyapunov(torch.ones(2, 5, 5))
    assert_close(solution[0, 0, 0], 2.5)
    assert solution[1].isnan().all()


@pytest.mark.slow
@pytest.mark.parametrize("k", [4, 6])
def test_wide_frames_fuse_with_their_gradients(k, routes, auto_interprets):
    sde = tm.Diffusion(tm.Stiefel(26, k), lambda t, y: y.roll(1, -2).sin())
    y0 = torch.linalg.qr(torch.randn(3, 26, k)).Q.requires_grad_()

    def results(compiled):
        ys = solve(sde, y0, [0, 0.04], 0.02, compiled=compiled)
        return ys.detach(), torch.autograd.grad(ys[-1].exp().sum(), y0)[0]

    for fused, eager in zip(results("auto"), results(False), strict=True):
        assert_close(fused, eager, 1e-11)
    assert routes() == ["interpreted", "eager"]


@pytest.mark.parametrize("name", BODIES)
def test_axes_before_the_last_two_are_copies(name):
    make, shape = BODIES[name]
    body = make()
    y0 = body.project(torch.randn(2, 3, shape[0] * shape[1]))
    assert_close(body(y0.unflatten(-1, shape)), 0, 1e-14)
    flat = tm.Diffusion(lambda y: body(y.unflatten(1, (3, -1))).flatten(1), sigma=0.2)
    ys = solve(tm.Diffusion(body, sigma=0.2), y0.unflatten(-1, shape))
    assert_close(ys.flatten(2), solve(flat, y0.flatten(1)))


def test_complex_frames_stay_unitary():
    frames, identity = tm.Stiefel(3, 2), torch.eye(3, 2, dtype=torch.complex128)
    x = solve(tm.Diffusion(frames), identity.flatten().repeat(4, 1))[-1].view(4, 3, 2)
    assert_close(x.mH @ x, identity[:2], 1e-14)
    assert x.imag.abs().mean() > 0.1
    u, _, vh = torch.linalg.svd(x + 0.2, full_matrices=False)
    assert_close(frames.project(x.flatten(1) + 0.2), (u @ vh).flatten(1))
    with pytest.raises(ValueError, match="SpecialOrthogonal needs a real state"):
        solve(tm.Diffusion(tm.SpecialOrthogonal(2)), identity[:2].reshape(1, 4))


@pytest.mark.parametrize("name", BODIES)
def test_index_tensors_move_with_the_module_and_are_not_saved(name):
    body = BODIES[name][0]().to("meta")
    assert {buffer.device.type for buffer in body.buffers()} == {"meta"}
    assert set(body.state_dict()) <= {"lengths"}


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("name", BODIES)
def test_a_first_call_in_inference_mode_does_not_stop_training(name, moved):
    make, shape = BODIES[name]
    body = make().to("meta") if moved else make()
    with torch.inference_mode():
        body(torch.ones(4, *shape, device="meta"))
    assert body(torch.ones(4, *shape, device="meta", requires_grad=True)).requires_grad


@pytest.mark.parametrize("name", BODIES)
def test_casting_every_buffer_spares_the_indices(name):
    make, shape = BODIES[name]
    y = torch.randn(2, *shape)
    assert_close(make().type(torch.float64)(y), make()(y))

"""The geometry keeps the state's precision whatever torch's settings are, and restores them."""

import threading

import pytest
import torch
from support import assert_close, solve
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm
from torchsde_manifold.geometry.settings import full_precision

aten, backends = torch.ops.aten, torch.backends
FLOAT = torch.ones(1, dtype=torch.float32)
HAS_NEWER_SETTINGS = hasattr(backends, "fp32_precision")


def settings():
    readers = [torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32]
    if HAS_NEWER_SETTINGS:
        libraries = backends, backends.cuda.matmul, backends.mkldnn.matmul
        readers += [lambda library=library: library.fp32_precision for library in libraries]
    values = []
    for read in readers:
        try:
            values.append(read())
        except RuntimeError:
            values.append("mixed")
    return values


@pytest.fixture(autouse=True)
def _default_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    if HAS_NEWER_SETTINGS:
        for library in (backends, backends.cuda.matmul, backends.mkldnn.matmul):
            library.fp32_precision = "none"


class EmulatedTF32(TorchDispatchMode):
    """Rounds the factors of matrix products to 10 bits, while the setting allows it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        products = aten.mm.default, aten.bmm.default, aten.addmm.default, aten.baddbmm.default
        if func in products and backends.cuda.matmul.allow_tf32 and args[-1].dtype == FLOAT.dtype:
            bits = [(x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF for x in args[-2:]]
            args = (*args[:-2], *(x.view(torch.float32) for x in bits))
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("plain", [False, True])
def test_tf32_reaches_the_drift_but_not_the_geometry(plain, method):
    frames, seen = tm.Stiefel(7, 5), set()
    constraint = tm.Constraint(lambda x: x.mT @ x - torch.eye(5), ndim=2) if plain else frames
    points = torch.randn(4, 7, 5, dtype=torch.float32)

    def run():
        def drift(t, y):
            seen.add(backends.cuda.matmul.allow_tf32)
            return y.roll(1, 1)

        y0 = constraint.project(points)
        ys = solve(tm.Diffusion(constraint, drift, 0.3), y0, [0, 0.02], 0.01, method)
        return ys, frames(ys), constraint.tangent(y0, points)

    expected = run()
    seen.clear()
    backends.cuda.matmul.allow_tf32 = True
    with EmulatedTF32():
        for actual, exact in zip(run(), expected, strict=True):
            assert_close(actual, exact, 1e-6)
    assert seen == {True} and backends.cuda.matmul.allow_tf32


CHANGES = {
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "newer": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "newer, for all": lambda: setattr(backends, "fp32_precision", "tf32"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_every_form_of_the_setting_is_restored(name):
    if name.startswith("newer") and not HAS_NEWER_SETTINGS:
        pytest.skip("needs torch 2.9")
    CHANGES[name]()
    before = settings()
    with pytest.raises(KeyError), full_precision(FLOAT):
        inside = settings()
        raise KeyError
    assert inside[:2] == ["highest", False] and settings() == before


def test_threads_that_overlap_leave_the_setting_as_it_was():
    backends.cuda.matmul.allow_tf32 = True
    entered, released, seen = threading.Event(), threading.Event(), []

    def other():
        with full_precision(FLOAT):
            entered.set()
            released.wait(10)
            seen.append(backends.cuda.matmul.allow_tf32)

    with full_precision(FLOAT):
        (thread := threading.Thread(target=other)).start()
        entered.wait(10)
    released.set()
    thread.join()
    assert seen == [False] and backends.cuda.matmul.allow_tf32


def test_the_methods_ignore_autocast():
    frames, points = tm.Stiefel(3, 2), torch.randn(4, 3, 2, dtype=torch.float32)
    with torch.autocast(points.device.type, torch.bfloat16):
        projected = frames.project(points)
    assert_close(frames(projected), 0, 1e-6)


class WithoutFloat64(TorchFunctionMode):
    """Makes 'meta' refuse float64, as MPS does."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        return result


def test_constraints_move_to_a_device_without_float64():
    constraint = tm.Torus(2, 1).on([0, 1, 2]) & tm.FixedDistances([(0, 1)], 1.0) & tm.Sphere(1, 0.5)
    y = torch.ones(2, 6, dtype=torch.float32, device="meta")
    with WithoutFloat64():
        assert constraint.to("meta")(y).shape == (2, 3)
        assert tm.Sphere(0.1, [0.2] * 6)(y).is_meta
    assert tm.Sphere(0.1).to("meta").radius.dtype == torch.float64

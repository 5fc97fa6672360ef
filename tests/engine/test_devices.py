"""What a device would meet in the stepping loop. The meta device stands in for it."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchsde_manifold as tm
from torchsde_manifold.engine.inputs.options import parse_method, parse_options
from torchsde_manifold.engine.inputs.preparation import prepare
from torchsde_manifold.engine.job import Job
from torchsde_manifold.engine.noise import CounterNoise
from torchsde_manifold.engine.routes.choice import choose_route
from torchsde_manifold.engine.routes.route import Outputs


class Traffic(TorchFunctionMode):
    """Counts the copies for which the host would wait, and the float64 tensors on the device."""

    blocking = wide = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_meta:
            moved = func is torch.Tensor.to and args[0].is_cpu
            self.blocking += func is torch.tensor or (
                moved and not (kwargs or {}).get("non_blocking")
            )
            self.wide += result.dtype == torch.float64
        return result


CASES = {
    "sphere": (tm.Sphere, [1.0, 0, 0]),
    "on": (lambda: tm.Sphere().on([0, 1]), [1.0, 0, 0]),
    "rotations": (lambda: tm.SpecialOrthogonal(3), [1.0, 0, 0, 0, 1, 0, 0, 0, 1]),
    "chain": (lambda: tm.FixedDistances([(0, 1), (1, 2)], 1, dim=2), [0.0, 0, 1, 0, 1, 1]),
}


@pytest.mark.parametrize("method", ["cmp", "crk"])
@pytest.mark.parametrize("name", CASES)
def test_float32_steps_neither_wait_nor_use_float64(name, method):
    make, point = CASES[name]
    sde, y0 = tm.Diffusion(make()).cpu().float(), torch.tensor([point] * 4, device="cpu").float()
    options = parse_options({"compile": False, "projection_iterations": 3})
    system, grid = prepare(sde, y0, [0, 0.02], 0.01, parse_method(method), options)
    sde.to("meta")
    y, noise = y0.to("meta"), CounterNoise(1)
    route = choose_route(Job(system, grid, noise, y))
    with torch.no_grad(), Traffic() as traffic:
        *_, (steps, last) = route.run(noise, y, 0, 2, Outputs(None))
    assert (steps, last.device.type, traffic.blocking, traffic.wide) == (2, "meta", 0, 0)

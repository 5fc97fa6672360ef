"""One of two processes that test `simulate` and `DistributedDataParallel` together."""

import sys

import pytest
import torch
import torch.distributed as dist
import torchsde
from support import SDE, assert_close, on_sphere, unit_sphere

import torchsde_manifold as tm

rank = int(sys.argv[1])
torch.set_default_dtype(torch.float64)


def simulate(observable=lambda t, y: y, paths=9001, seed=0):
    sde, options = tm.Diffusion(unit_sphere), {"compile": False}
    return tm.simulate(
        sde,
        on_sphere,
        [0, 0.2],
        {"y": observable},
        paths,
        0.1,
        options=options,
        seed=seed,
        step_error=True,
    )


alone = simulate()
dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)

# The healthy rank's share would take hours, so it must stop early.
expected = (
    pytest.raises(RuntimeError, match=r"rank 1.*gave NaN")
    if rank == 0
    else pytest.raises(ValueError)
)
with expected:
    simulate(lambda t, y: (y + 2 - 2 * rank).sqrt(), paths=1e11)
with pytest.raises(ValueError, match="same arguments"):
    simulate(seed=rank)

shared = simulate()
assert shared.paths == 9001
for field in ("mean", "sampling_error", "step_error"):
    assert_close(getattr(shared, field)["y"], getattr(alone, field)["y"], 1e-14)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        net, axis = torch.nn.Linear(3, 3), torch.nn.Parameter(torch.tensor(0.8))
        self.sde = tm.ConstrainedSDE(SDE(lambda t, y: net(y), net=net), tm.Spheroid(axis))

    def forward(self, integrate, compiled):
        y0 = self.sde.constraint.project(on_sphere(8))
        return integrate(self.sde, y0, [0, 0.2], dt=0.05, options={"compile": compiled})


torch.manual_seed(rank)
model = torch.nn.parallel.DistributedDataParallel(Model())
optimiser = torch.optim.SGD(model.parameters(), 0.01)
before = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
for integrate in (torchsde.sdeint, torchsde.sdeint_adjoint):
    for compiled in (False, True):
        optimiser.zero_grad()
        model(integrate, compiled)[-1].exp().mean().backward()
        optimiser.step()
weights = [torch.empty_like(before) for _ in range(2)]
dist.all_gather(weights, torch.nn.utils.parameters_to_vector(model.parameters()).detach())
assert torch.equal(*weights) and (weights[0] != before).all()
dist.destroy_process_group()

"""One of two processes that test `simulate` and `DistributedDataParallel` together."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torchsde
from ensembles import assert_same
from support import SDE, on_sphere, unit_sphere

import torchsde_manifold as tm

rank = int(sys.argv[1])
torch.set_default_dtype(torch.float64)


def simulate(observable=lambda t, y: y, paths=9001, seed=0, sigma=1.0, y0=on_sphere, **more):
    sde, options = tm.Diffusion(unit_sphere, sigma=sigma), {"compile": False}
    return tm.simulate(
        sde,
        y0,
        [0, 0.2],
        {"y": observable},
        paths,
        0.1,
        options=options,
        seed=seed,
        step_error=True,
        **more,
    )


def own_generator():
    generator = np.random.default_rng(0)
    return lambda count: tm.Sphere().project(torch.from_numpy(generator.normal(size=(count, 3))))


def raises_on_rank_1(error, after):
    """An observable that raises in its chunk number `after`. Other calls have fewer paths."""
    chunks = []

    def observable(t, y):
        if rank == 1 and len(y) == 500 and t == 0:
            chunks.append(t)
            if len(chunks) == after:
                raise error("on purpose")
        return y

    return observable


alone, alone_with_numpy = simulate(), simulate(y0=own_generator())
from_one, from_two = (Path(sys.argv[2]).with_name(name) for name in ("one.npz", "two.npz"))
if rank == 0:
    simulate(paths=3000, checkpoint=from_one)
dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)

# Each of these would take hours, so it must end early.
with pytest.raises([RuntimeError, ValueError][rank], match=["rank 1.*gave NaN", "NaN"][rank]):
    simulate(lambda t, y: (y + 2 - 2 * rank).sqrt(), paths=1e11)
with pytest.raises([RuntimeError, ZeroDivisionError][rank], match="on purpose"):
    simulate(raises_on_rank_1(ZeroDivisionError, 3), paths=1e11, chunk_size=500)
for mismatch in ({"seed": rank}, {"sigma": 1 + rank / 100}, {"paths": 1e11 + rank}):
    with pytest.raises(ValueError, match="same arguments"):
        simulate(**{"paths": 1e11} | mismatch)
with pytest.raises([FileNotFoundError, RuntimeError][rank], match="Cannot write"):
    simulate(paths=1e11, checkpoint=from_one.with_name("missing") / "run.npz")

assert_same(simulate(), alone)
assert_same(simulate(y0=own_generator(), chunk_size=4500), alone_with_numpy)
assert_same(simulate(checkpoint=from_one), alone)

torch.manual_seed(0)
expected = simulate(seed=None)
torch.manual_seed(rank)
assert_same(simulate(seed=None), expected)

with pytest.raises([RuntimeError, KeyboardInterrupt][rank]):
    simulate(raises_on_rank_1(KeyboardInterrupt, 4), chunk_size=500, checkpoint=from_two)
dist.barrier()
assert 0 < tm.Run.load(from_two).paths < 9001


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
if rank == 0:
    assert_same(simulate(checkpoint=from_two), alone)

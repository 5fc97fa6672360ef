"""Solves whose Triton kernels are compiled for sm_80 and run by `ptx`. Each needs a new process."""

import sys
import warnings

import ptx
import stand_in_driver
import torch
from support import SDE, Increments, on_sphere, solve
from torch import nn

import torchsde_manifold as tm


def paths(compiled):
    """Batches of one, of a multiple of 16 and of neither must all use one build."""
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: (t / 3).exp() * y.roll(1, 1), sigma=0.7)
    starts = on_sphere(1), on_sphere(32), on_sphere(37).T.contiguous().T
    with torch.no_grad():
        return [solve(sde, y0, [0, 0.1, 0.22], compiled=compiled) for y0 in starts]


def stragglers(compiled):
    size, gain = (torch.tensor(x, requires_grad=True) for x in (1.0, 0.5))
    sde = SDE(lambda t, y: gain * y.flip(1), constraint=lambda y: y.pow(4).sum(1) - size)
    y0 = torch.tensor([1.0, 0]).repeat(41, 1).requires_grad_()
    bm = Increments(torch.linspace(-3, 3, 41)[None, :, None].expand(1, 41, 2), 0.1)
    ys = solve(sde, y0, (0, 0.1), 0.1, "cep", compiled=compiled, bm=bm, drift_correction=False)
    return [ys, *torch.autograd.grad(ys[-1, :, 0].sum(), [size, gain])]


def network(compiled):
    """Four warps share the layers, and long steps need the tape of Newton's loop."""
    net = nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 3))
    sde, y0 = tm.Diffusion(tm.Catenoid(), lambda t, y: net(y)), torch.eye(3)[[0] * 41]
    ys = solve(sde, y0, (0, 0.6), 0.3, "cep", compiled=compiled)
    return [ys, *torch.autograd.grad(ys[-1, :, 0].sum(), [*net.parameters()])]


def compare(job, dtype):
    """Prints the number of kernels that were built, and the largest relative difference."""
    built, results = set(), []

    def launch(kernel, programs, arguments):
        built.update([kernel.metadata.hash] * (kernel.name == "advance"))
        ptx.run(kernel, programs, arguments)

    stand_in_driver.install("cuda", 80, 32, launch)
    warnings.simplefilter("error", RuntimeWarning)  # A fallback would hide the fault.
    torch.set_default_dtype(dtype)
    for compiled in (True, False):
        torch.manual_seed(0)
        results.append([x.detach() for x in job(compiled)])
    gaps = [(a - b).abs().max() / b.abs().max() for a, b in zip(*results, strict=True)]
    print(len(built), float(torch.stack(gaps).max()))


if __name__ == "__main__":
    compare(globals()[sys.argv[1]], getattr(torch, sys.argv[2]))

"""A run with a checkpoint, for a test to kill. It saves after every chunk."""

import signal
import sys

import torch
from ensembles import simulate
from support import on_sphere

from torchsde_manifold.ensemble import checkpoint


def study(**more):
    return simulate(y0=on_sphere, paths=30_000, step_error=True, **more)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    torch.set_default_dtype(torch.float64)
    checkpoint._SECONDS_BETWEEN_SAVES = checkpoint._WORK_PER_SAVE = 0
    study(chunk_size=100, checkpoint=sys.argv[1])

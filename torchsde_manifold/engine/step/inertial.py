"""The `InertialStep` that `methods.py` is written against."""

import torch
from torch import Tensor

from ...sdes.inertial import find_inertia
from .bound import BoundStep


class BoundInertialStep(BoundStep):
    """A step of an `InertialLangevin`, whose states are positions and then velocities."""

    def kick(self, t: Tensor, x: Tensor) -> Tensor:
        q, v = x.chunk(2, 1)
        at_rest = torch.cat([q, torch.zeros_like(v)], 1)
        acceleration = self.system.equation.drift(t, at_rest).chunk(2, 1)[1]
        return torch.cat([q, torch.addcmul(v, acceleration, self.dt / 2)], 1)

    def relax(self, x: Tensor) -> Tensor:
        equation = self.system.equation
        sde, layout = find_inertia(equation.sde), equation.layout
        assert sde is not None
        q, v = layout.restore(x).unbind(1)
        dt = self.dt.view(-1, *[1] * (v.dim() - 1)) if self.dt.dim() else self.dt
        return layout.flatten(torch.stack([q, sde._relaxed(v, dt, self.dw)], 1))

    def coast(self, x: Tensor) -> Tensor:
        if self._skip is not None:
            q, v = x.chunk(2, 1)
            x = torch.cat([q, v.masked_fill(self._skip, 0)], 1)
        return self.system.geometry.coast(self.middle, self.dt / 2, x)

    def settle(self, x: Tensor) -> Tensor:
        return self.system.geometry.settle(self.end, x)

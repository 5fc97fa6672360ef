"""The equations that are timed, written as a user would for us and by hand for the peers.

`xp` is torch or jax.numpy. All have unit isotropic noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torchsde
from torch import Tensor, nn

import torchsde_manifold as tm

Array = Any


@dataclass(frozen=True)
class Work:
    """
    Attributes:
        constraint: f(xp, y) on (..., n).
        gradient: Its gradient (..., n), or its Jacobian (..., p, n).
        by_coordinate: (xp, *coordinates) -> f and the gradient as a list.
        drift: (t, *coordinates) -> a list.
    """

    y0: list[float]
    dt: float
    constraint: Callable[[Any, Array], Array]
    gradient: Callable[[Any, Array], Array]
    by_coordinate: Callable[..., tuple[Array, list[Array]]] | None
    drift: Callable[..., list[Array]] | None = None

    def drift_of(self, xp: Any, t: Array, y: Array) -> Array:
        return xp.stack(self.drift(t, *columns(y)), -1) if self.drift else xp.zeros_like(y)

    def start(self, paths: int, dtype: torch.dtype, device: str) -> Tensor:
        return torch.tensor(self.y0, dtype=dtype, device=device).repeat(paths, 1)

    def sde(self) -> tm.Diffusion:
        drift = (lambda t, y: self.drift_of(torch, t, y)) if self.drift else None
        return tm.Diffusion(lambda y: self.constraint(torch, y), drift)


def ours(
    work: Work, y0: Tensor, steps: int, dt: float, method: str = "cmp", **options: Any
) -> Callable[[], Tensor]:
    sde = work.sde()
    return lambda: torchsde.sdeint(sde, y0, [0, steps * dt], None, method, dt, options=options)[-1]


def network(dtype: torch.dtype, device: str) -> nn.Sequential:
    layers = nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 3)
    return nn.Sequential(*layers).to(device, dtype)


def our_training_step(net: nn.Module, y0: Tensor, **options: Any) -> Callable[[], Tensor]:
    """50 steps on the sphere with `net` as the drift, and their gradient."""
    sde = tm.Diffusion(lambda y: (y * y).sum(-1) - 1, lambda t, y: net(y))
    return with_gradient(lambda: torchsde.sdeint(sde, y0, [0, 1], dt=0.02, options=options)[-1])


def with_gradient(solve: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def train() -> Tensor:
        ends = solve()
        ends[:, 2].mean().backward()
        return ends.detach()

    return train


def columns(y: Array) -> list[Array]:
    return [y[..., i] for i in range(y.shape[-1])]


def _constant(xp: Any, values: list[float], like: Array) -> Array:
    return like.new_tensor(values) if xp is torch else xp.asarray(values, like.dtype)


def _sphere(size: int, drift: Any = None) -> Work:
    return Work(
        [1.0] + [0.0] * (size - 1),
        0.05,
        lambda xp, y: (y * y).sum(-1) - 1,
        lambda xp, y: 2 * y,
        lambda xp, *y: (sum(x * x for x in y) - 1, [2 * x for x in y]),
        drift,
    )


def _quadric(y0: list[float], w: float) -> Work:
    return Work(
        y0,
        0.01,
        lambda xp, y: (_constant(xp, [1, 1, w], y) * y * y).sum(-1) - 1,
        lambda xp, y: _constant(xp, [2, 2, 2 * w], y) * y,
        lambda xp, x, y, z: (x * x + y * y + w * z * z - 1, [2 * x, 2 * y, 2 * w * z]),
    )


def _from_coordinates(y0: list[float], dt: float, both: Callable[..., Any], plain: Any) -> Work:
    return Work(y0, dt, plain, lambda xp, y: xp.stack(both(xp, *columns(y))[1], -1), both)


def _catenoid(xp: Any, x: Array, y: Array, z: Array) -> tuple[Array, list[Array]]:
    grown = xp.exp(2 * z)
    shrunk = 1 / grown
    return x * x + y * y - (grown + shrunk) / 4 - 0.5, [2 * x, 2 * y, (shrunk - grown) / 2]


def _torus(xp: Any, x: Array, y: Array, z: Array) -> tuple[Array, list[Array]]:
    radius = xp.sqrt(x * x + y * y)
    pull = 2 - 4 / radius
    return (radius - 2) ** 2 + z * z - 1, [pull * x, pull * y, 2 * z]


_ROWS, _COLUMNS = [0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]


def _orthogonality(xp: Any, y: Array) -> Array:
    x = y.reshape(*y.shape[:-1], 3, 3)
    return (x.mT @ x)[..., _ROWS, _COLUMNS] - _constant(xp, [1, 0, 0, 1, 0, 1], y)


def _orthogonality_jacobian(xp: Any, y: Array) -> Array:
    x = y.reshape(*y.shape[:-1], 3, 3).mT
    eye = _constant(xp, [1, 0, 0, 0, 1, 0, 0, 0, 1], y).reshape(3, 3)
    rows = (
        x[..., _ROWS, :][..., None] * eye[_COLUMNS, :][:, None]
        + x[..., _COLUMNS, :][..., None] * eye[_ROWS, :][:, None]
    )
    return rows.reshape(*y.shape[:-1], 6, 9)


SPHERE = _sphere(3)
PAPER = {
    "kubo": _sphere(2, lambda t, x, y: [-2 * t * y, 2 * t * x]),
    "catenoid": _from_coordinates(
        [1.0, 0, 0],
        0.05,
        _catenoid,
        lambda xp, y: y[..., 0] ** 2 + y[..., 1] ** 2 - xp.sinh(y[..., 2]) ** 2 - 1,
    ),
    "spheroid": _quadric(tm.problems.spheroid().y0.tolist(), 16),
    "hyperboloid": _quadric([1.0, 0, 0], -16),
    "quartic": Work(
        [1.0, 0, 0],
        0.05,
        lambda xp, y: (y**4).sum(-1) - 1,
        lambda xp, y: 4 * y**3,
        lambda xp, *y: (sum(x**4 for x in y) - 1, [4 * x**3 for x in y]),
        lambda t, x, y, z: [0 * x, 0 * y, 2 * z],
    ),
    "sphere10": _sphere(10),
}
ALL = PAPER | {
    "torus": _from_coordinates(
        [3.0, 0, 0],
        0.05,
        _torus,
        lambda xp, y: (xp.sqrt(y[..., 0] ** 2 + y[..., 1] ** 2) - 2) ** 2 + y[..., 2] ** 2 - 1,
    ),
    "SO(3)": Work(
        [1.0, 0, 0, 0, 1, 0, 0, 0, 1], 0.02, _orthogonality, _orthogonality_jacobian, None
    ),
}

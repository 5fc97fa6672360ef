"""The bias of a scheme on the paper's problems, by quadrature instead of sampling.

Plain sampling would need 10¹⁰ paths to resolve 10⁻⁴ on the catenoid. Here a scheme is a Markov
chain on a grid. The chain's matrix comes from one step out of each grid point, with the noise
integrated by Gauss's rule and the signs summed over. States are (n, samples), for speed.

Finer rules and grids change the biases of 'crk' on the spheroid and the hyperboloid by up to 20%,
and those of 'cmp' there by up to 0.002 at the paper's steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import torch
import work as works
from scipy import special
from torch import Tensor

import torchsde_manifold as tm
from torchsde_manifold.methods import METHODS, Method

_GAUSS_POINTS = 5
_SIGNS = torch.tensor([-1.0, 1.0], dtype=torch.float64)


@dataclass
class Step:
    """The `Step` of `methods.py` for the problem `name`, with analytic gradients."""

    name: str
    start: float
    dt: float
    dw: Tensor
    signs: Tensor
    iterations = 4

    @property
    def middle(self) -> float:
        return self.time(0.5)

    def time(self, share: float) -> float:
        return self.start + share * self.dt

    def tang(self, t: float, x: Tensor, share: float = 1, dw: Tensor | None = None) -> Tensor:
        drift, move = works.PAPER[self.name].drift, self.dw if dw is None else dw
        if drift:
            move = move.add(torch.stack(drift(t, *x)), alpha=share * self.dt)
        normal = self._evaluate(x)[1]
        return move.addcmul(normal, (normal * move).sum(0) / (normal * normal).sum(0), value=-1)

    def norm(self, x: Tensor) -> Tensor:
        y = x
        for _ in range(5):
            value, normal = self._evaluate(y)
            y = y.addcmul(normal, value / (normal * normal).sum(0), value=-1)
        if (far := ~(value.abs() < 1e-6)).any():
            y[:, far] = _problem(self.name).sde.constraint.project(x[:, far].T).T
        return y

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = works.PAPER[self.name].by_coordinate(torch, *x)
        return value, torch.stack(gradient)


@cache
def bias(name: str, scheme: Method, refinement: int) -> Tensor:
    """Mean − truth after each of the paper's longer steps, each split into `refinement` steps.

    On a grid the truth is 'crk' at a tiny step, so that the grid's own error cancels.
    """
    if name == "sphere10":
        return _sphere_bias(scheme, refinement)
    problem = _problem(name)
    if name == "kubo":
        truth = problem.exact(problem.times(problem.steps[0]))[1:]
    else:
        truth = chain_means(name, METHODS["crk"], 256)
    return chain_means(name, scheme, refinement) - truth


@cache
def chain_means(name: str, scheme: Method, refinement: int) -> Tensor:
    problem, grid = _problem(name), _GRIDS[name]
    points, dt = grid.points(), problem.steps[0] / refinement
    interpolate = grid.expected_basis(points[:, :, None], 1.0).inverse()
    dw, signs, weights = _noise_rule(len(points), scheme.draws_signs)

    def transition(start: float) -> Tensor:
        rows = []
        for part in points.split(max(1, 8000 // len(weights)), 1):
            count = part.shape[1]
            step = Step(name, start, dt, *(x.repeat(1, count) * dt**0.5 for x in (dw, signs)))
            ends = scheme.formula(step, part.repeat_interleave(len(weights), 1))
            rows.append(grid.expected_basis(ends.unflatten(1, (count, -1)), weights))
        return torch.cat(rows) @ interpolate

    fixed = None if name == "kubo" else transition(0.0).matrix_power(refinement)
    law = grid.expected_basis(problem.y0[:, None, None], 1.0)[0] @ interpolate
    values, means = problem.observable(None, points.T), []
    for start in problem.times(problem.steps[0])[:-1].tolist():
        moving = (transition(start + k * dt) for k in range(refinement))
        law = reduce(torch.matmul, moving, law) if fixed is None else law @ fixed
        means.append(law @ values)
    return torch.stack(means)


@dataclass(frozen=True)
class Grid:
    """Chebyshev polynomials in a height between ±1, times Fourier modes around the z axis.

    Attributes:
        embed: The point at a height, and at the angle with a given cosine and sine.
        height: The height of a point.
        closed: Whether the heights ±1 are poles. Otherwise no path gets that far.
    """

    rows: int
    modes: int
    embed: Callable[[Tensor, Tensor, Tensor], Tensor]
    height: Callable[[Tensor], Tensor]
    closed: bool = False

    def points(self) -> Tensor:
        around = 2 * self.modes + 1
        angles = torch.arange(around, dtype=torch.float64) * 2 * math.pi / around
        height, angle = torch.cartesian_prod(_chebyshev_points(self.rows), angles).T
        return self.embed(height, angle.cos(), angle.sin())

    def expected_basis(self, x: Tensor, weights: Tensor | float) -> Tensor:
        """The weighted sum of each basis function over the last axis of x, (n, starts, samples)."""
        height = self.height(x)
        cos, sin = x[:2] / x[:2].square().sum(0).sqrt()
        cosines, sines = _chebyshev(cos, self.modes + 1), _chebyshev(cos, self.modes, 2) * sin
        if self.closed:  # Odd modes vanish at the poles.
            cosines[1::2] *= (1 - height**2).abs().sqrt()
            sines[::2] *= (1 - height**2).abs().sqrt()
        along, around = _chebyshev(height, self.rows) * weights, torch.cat([cosines, sines])
        return (along.transpose(0, 1) @ around.permute(1, 2, 0)).flatten(1)


def _chebyshev(x: Tensor, count: int, kind: int = 1) -> Tensor:
    terms, twice = [torch.ones_like(x), kind * x], 2 * x
    while len(terms) < count:
        terms.append(twice * terms[-1] - terms[-2])
    return torch.stack(terms[:count])


def _chebyshev_points(count: int) -> Tensor:
    return ((torch.arange(count, dtype=torch.float64) + 0.5) * math.pi / count).cos()


def _closed_grid(rows: int, modes: int, power: int, c: float) -> Grid:
    """For |x|^power + |y|^power + |z/c|^power = 1."""

    def embed(height: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        width = (1 - height**2).sqrt()
        x, y, z = torch.nn.functional.normalize(
            torch.stack([width * cos, width * sin, height]), power, 0
        )
        return torch.stack([x, y, c * z])

    def height(x: Tensor) -> Tensor:
        return x[2] / (c**2 * (x[0] ** 2 + x[1] ** 2) + x[2] ** 2).sqrt()

    return Grid(rows, modes, embed, height, closed=True)


def _catenoid(height: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    z = 3.5 * height
    return torch.stack([z.cosh() * cos, z.cosh() * sin, z])


def _hyperboloid(height: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    z = (4 * height).sinh() / 16  # This crowds the points into the sharply curved neck.
    radius = (1 + 16 * z**2).sqrt()
    return torch.stack([radius * cos, radius * sin, z])


_GRIDS = {
    "kubo": Grid(1, 5, lambda height, *xy: torch.stack(xy), lambda x: 0 * x[0]),
    "catenoid": Grid(28, 5, _catenoid, lambda x: x[2] / 3.5),
    "spheroid": _closed_grid(32, 10, 2, 0.25),
    "hyperboloid": Grid(40, 5, _hyperboloid, lambda x: (16 * x[2]).asinh() / 4),
    "quartic": _closed_grid(32, 16, 4, 1.0),
}


def _sphere_bias(scheme: Method, refinement: int, intervals: int = 10) -> Tensor:
    """For sphere10, up to t = 1. The bias is largest near t = 0.2, and then dies away.

    With the signs s, the mean step from x is α·x + β·s, where α and β depend on x·s alone and come
    from quadrature. Only this mean's small gap to the exact e^(−4.5Δt)·x is averaged over paths,
    a hundred of them at each step.
    """
    dt, size, degree = 0.1 / refinement, 10, 12
    (line, line_weights), (half_squares, weights) = _gauss(), special.roots_genlaguerre(4, 3)
    rest = torch.tensor(2 * half_squares).sqrt()
    dw = torch.cartesian_prod(line, line, rest).T * dt**0.5
    weights = torch.cartesian_prod(line_weights, line_weights, torch.tensor(weights)).prod(1)
    table = []
    for cos in _chebyshev_points(degree).tolist():  # Only three directions matter.
        x, signs = dw.new_tensor([1, 0, 0]), dw.new_tensor([cos, math.sqrt(1 - cos**2), 0])
        signs = signs * size**0.5
        step = Step("sphere10", 0.0, dt, dw, signs[:, None] * dt**0.5)
        mean = scheme.formula(step, x[:, None].expand_as(dw)) @ weights / weights.sum()
        table.append([mean[0] - mean[1] * signs[0] / signs[1], mean[1] / signs[1]])
    series = _chebyshev(_chebyshev_points(degree), degree).T.inverse() @ dw.new_tensor(table)

    all_signs = torch.cartesian_prod(*[_SIGNS] * size)
    generator, decay = torch.Generator().manual_seed(0), math.exp(-4.5 * dt)
    x, error, errors = _problem("sphere10").y0[:, None].repeat(1, 2000), 0.0, []
    for index in range(intervals * refinement):
        some = x[:, (index * 100) % 2000 :][:, :100]
        alpha, beta = torch.tensordot(series.T, _chebyshev(all_signs @ some / size**0.5, degree), 1)
        gaps = ((alpha - decay) * some[0] + beta * all_signs[:, :1]).mean(0)
        # The gap is nearly proportional to x₁, whose true mean is known.
        slope, mean = gaps @ some[0] / (some[0] @ some[0]), decay**index + error
        error = decay * error + gaps.mean() + slope * (mean - some[0].mean())
        errors.append(-2 * error)
        dw, signs = torch.randn(2, *x.shape, dtype=x.dtype, generator=generator)
        x = scheme.formula(Step("sphere10", 0.0, dt, dw * dt**0.5, signs.sign() * dt**0.5), x)
    return torch.stack(errors[refinement - 1 :: refinement])


def _gauss() -> tuple[Tensor, Tensor]:
    nodes, weights = map(torch.tensor, special.roots_hermitenorm(_GAUSS_POINTS))
    return nodes, weights / weights.sum()


def _noise_rule(size: int, draws_signs: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Standard normal nodes and signs, each (size, samples), and their weights."""
    (nodes, weights), signs = _gauss(), _SIGNS if draws_signs else _SIGNS[:1]
    chances = torch.full_like(signs, 1 / len(signs))
    samples = torch.cartesian_prod(*[nodes] * size, *[signs] * size).T
    weights = torch.cartesian_prod(*[weights] * size, *[chances] * size).prod(1)
    return samples[:size], samples[size:], weights


@cache
def _problem(name: str) -> tm.problems.Problem:
    return tm.problems.ALL[name]()

"""Neural SDEs on a sphere, against stock torchsde without the constraint, and against Diffrax."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torchsde
from measure import heading, race, row
from neural_peers import diffrax_training
from torch import Tensor, nn

import torchsde_manifold as tm

DT = 1 / 64


def mlp(*sizes: int) -> nn.Sequential:
    layers = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.Softplus())]
    return nn.Sequential(*layers[:-1])


class Model(nn.Module):
    noise_type, sde_type = "diagonal", "ito"
    size: int


class Latent(Model):
    """A drift that looks up an encoder's output by time, a prior, and a noise net for each axis."""

    def __init__(self, batch: int, steps: int, size: int = 4) -> None:
        super().__init__()
        self.size = size
        self.posterior, self.prior = mlp(size + 64, 128, 128, size), mlp(size, 128, 128, size)
        self.scales = nn.ModuleList(mlp(1, 128, 1) for _ in range(size))
        self.register_buffer("times", torch.arange(steps + 1) * DT)
        self.features = nn.Parameter(torch.randn(steps + 1, batch, 64))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        index = torch.searchsorted(self.times, t, right=True).clamp(max=len(self.times) - 1)
        return self.posterior(torch.cat([y, self.features[index]], 1))

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return self.prior(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.cat([net(y[:, i : i + 1]) for i, net in enumerate(self.scales)], 1).sigmoid()


class Coupled(Model):
    """The noise of each coordinate reads all coordinates, through `depth` hidden layers."""

    def __init__(self, batch: int, steps: int, size: int, depth: int = 1) -> None:
        super().__init__()
        self.size = size
        self.drift, self.noise = mlp(size, 128, 128, size), mlp(size, *[128] * depth, size)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.noise(y).sigmoid() / self.size**0.5


class Images(Model):
    """A convolutional drift on 16×16 images, with constant noise."""

    size = 256

    def __init__(self, batch: int, steps: int) -> None:
        super().__init__()
        self.drift = nn.Sequential(
            nn.Conv2d(1, 16, 3, padding=1), nn.Softplus(), nn.Conv2d(16, 1, 3, padding=1)
        )

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(y.view(-1, 1, 16, 16)).flatten(1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(y, 0.05)


class Case(NamedTuple):
    label: str
    model: Callable[[int, int], Model]
    method: str
    batch: int = 256
    steps: int = 20


CASES = [
    *(Case("Latent SDE with `logqp`", Latent, method, steps=50) for method in ("cep", "cmp")),
    *(
        Case(f"{size} coordinates, noise that reads all", partial(Coupled, size=size), method)
        for size, method in ((16, "cep"), (64, "cep"), (32, "cmp"))
    ),
    Case("Convolutional drift, 16×16", Images, "cep", batch=64),
]
DEEP = Case("32 coordinates, two hidden layers", partial(Coupled, size=32, depth=2), "cmp", steps=5)


def training_step(model: Model, y0: Tensor, steps: int, method: str, **options: Any) -> Any:
    """The gradient of a loss. `'euler'` is stock torchsde, without the constraint."""
    sde = model if method == "euler" else tm.ConstrainedSDE(model, tm.Sphere())
    ts, logqp = torch.arange(steps + 1, device=y0.device) * DT, hasattr(model, "h")

    def step() -> None:
        result = torchsde.sdeint(sde, y0, ts, dt=DT, method=method, logqp=logqp, options=options)
        (result[0][..., 0].mean() + result[1].mean() if logqp else result[..., 0].mean()).backward()

    return step


def set_up(case: Case, device: str) -> tuple[Model, Tensor]:
    model = case.model(case.batch, case.steps).to(device)
    return model, nn.functional.normalize(torch.randn(case.batch, model.size, device=device))


def neural(device: str) -> None:
    """The defaults run eagerly until that has cost as much as compiling, and then keep the kernels.

    One call with `compile=True` takes them to that state, and spares the wait.
    """
    columns = "Model", "Method", "Stock Euler, ms", "`compile=False` / stock"
    columns += ("Defaults, settled / stock",)
    heading("A training step of a neural SDE, float32", *columns)
    for case in (*CASES, DEEP):
        step = partial(training_step, *set_up(case, device), case.steps)
        contestants = {"stock": step("euler"), "eager": step(case.method, compile=False)}
        if case is not DEEP:  # Its kernels take long to build.
            step(case.method, compile=True)()
            contestants["defaults"] = step(case.method)
        stock, *others = race(contestants, rounds=3).values()
        eager, settled, *_ = *(time / stock for time in others), None
        row(case.label, f"`'{case.method}'`", 1e3 * stock, eager, settled)
    _one_step(device)


def neural_diffrax(device: str) -> None:
    """Diffrax solves for the projected coefficients, and so leaves the sphere by O(dt)."""
    columns = "Model", "Method", "Ours, compiled / stock", "Diffrax / stock"
    heading("A training step beside Diffrax's Euler and midpoint rules, float32", *columns)
    for case in CASES:
        model, y0 = set_up(case, device)
        if isinstance(model, Coupled) and model.size > 32:  # Both take long to compile.
            continue
        step = partial(training_step, model, y0, case.steps)
        contestants = {
            "stock": step("euler"),
            "ours": step(case.method, compile=True),
            "Diffrax": diffrax_training(model, y0, case.steps, DT, case.method == "cep"),
        }
        stock, *others = race(contestants, rounds=2).values()
        row(case.label, f"`'{case.method}'`", *(time / stock for time in others))


def _one_step(device: str) -> None:
    sde = Coupled(64, 1, 3).to(device)
    sde.sde_type = "stratonovich"
    y0 = nn.functional.normalize(torch.randn(64, 3, device=device))
    call = torch.no_grad()(partial(torchsde.sdeint, y0=y0, ts=[0, DT], dt=DT))
    contestants = {
        "stock": partial(call, sde, method="midpoint"),
        "ours": partial(call, tm.ConstrainedSDE(sde, tm.Sphere()), method="cmp"),
    }
    times = race(contestants, rounds=50)
    heading("A call of one step on 64 paths", "Stock `'midpoint'`, ms", "`'cmp'` / stock")
    row(1e3 * times["stock"], times["ours"] / times["stock"])

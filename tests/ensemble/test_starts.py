import numpy as np
import pytest
import torch
from ensembles import assert_same, on_a_line, position
from support import assert_close

from torchsde_manifold.ensemble import starts

COUNTING = {
    "halves": lambda count: torch.where(torch.arange(count) < count / 2, 1.0, -1.0),
    "grid": lambda count: torch.linspace(-1, 1, count),
    "label": lambda count: torch.arange(count) * 1.0,
    "weight": lambda count: torch.full((count,), 1 / count),
    "NumPy grid": lambda count: torch.from_numpy(np.linspace(0, 1, count) ** 2),
    "rare tail": lambda count: (torch.arange(count) >= 0.99 * count) * 1.0,
    "seeds itself": lambda count: torch.from_numpy(np.random.default_rng(1).normal(size=count)),
}


def start_of(sampler, paths, **changes):
    run = on_a_line(
        position, y0=lambda count: sampler(count)[:, None], ts=[0], paths=paths, **changes
    )
    return run.mean["x"][0], run.sampling_error["x"][0]


@pytest.mark.parametrize("paths", [1000, 10_000])
@pytest.mark.parametrize("name", COUNTING)
def test_a_sampler_that_counts_is_asked_for_all_its_points(name, paths):
    points = COUNTING[name](paths)
    mean, error = start_of(COUNTING[name], paths, chunk_size=3000)
    assert_close(mean, points.mean(), 1e-11)
    assert_close(error, points.std() / paths**0.5)


@pytest.mark.parametrize(
    ("sampler", "exact"),
    [
        (lambda count: (torch.arange(count) + torch.rand(count)) / count, 0.5),
        (lambda count: torch.randn(count).sort().values, 0),
        (lambda count: torch.cat([torch.randn(count // 2) * s for s in (1, 3)]).square(), 5),
        (lambda count: torch.linspace(0, 1, round(count**0.5)).repeat_interleave(64), 0.5),
    ],
    ids=["stratified", "sorted", "mixture", "only for 4096"],
)
def test_an_ordered_sample_is_not_cut_short(sampler, exact):
    for paths in (1000, 1001, 5001):
        mean, error = start_of(sampler, paths)
        assert abs(mean - exact) < 4 * error


def test_a_large_ordered_sample_comes_in_whole_pieces(monkeypatch):
    monkeypatch.setattr(starts, "_LARGEST_SAMPLE", 5000)
    assert_close(start_of(COUNTING["grid"], 14_000)[0], 0)
    with pytest.warns(RuntimeWarning, match="same points at every call"):
        start_of(COUNTING["seeds itself"], 14_000)


def test_an_ordinary_sampler_keeps_the_points_of_its_seed():
    """The values are those of release 0.1.0."""

    def sampler(count):
        return (torch.rand(count, device="cpu") * torch.randn(count, device="cpu")).exp()

    assert_close(start_of(sampler, 1000, seed=3)[0], 1.186332020402422, 1e-12)
    assert_close(start_of(sampler, 9000, seed=3)[0], 1.202249734874993, 1e-12)


def test_independent_draws_are_not_taken_for_ordered_ones():
    draws = torch.randn(4096, 200)
    for points in (
        draws,
        1 / draws,
        (draws > 3) * 1.0,
        (5 * draws).exp(),
        1e9 + draws,
        0 * draws + 0.1,
    ):
        assert not starts._order_matters(points)


def test_a_generator_of_the_samplers_own_passes_over_finished_paths(tmp_path):
    def run(paths, **more):
        generator = np.random.default_rng(0)
        return on_a_line(
            position,
            y0=lambda n: torch.from_numpy(generator.normal(size=(n, 1))),
            paths=paths,
            **more,
        )

    run(13_000, checkpoint=tmp_path / "run.npz")
    assert_same(run(18_000, checkpoint=tmp_path / "run.npz"), run(18_000))


class TwoDevices:
    """Stands in for `torch.cuda`, which starts at its first use."""

    def __init__(self, awake):
        self.awake = awake
        self.generators = [torch.Generator().manual_seed(77) for _ in range(2)]

    def is_available(self):
        return True

    def is_initialized(self):
        return self.awake

    def device_count(self):
        return 2

    def initial_seed(self):
        return self.generators[0].initial_seed()

    def get_rng_state(self, device):
        return self.generators[device].get_state()

    def set_rng_state(self, state, device):
        self.generators[device].set_state(state)

    def manual_seed(self, seed):
        self.generators[0].manual_seed(seed)

    def manual_seed_all(self, seed):
        for generator in self.generators:
            generator.manual_seed(seed)

    def sample_on_second(self, count):
        self.awake = True
        return torch.randn(count, generator=self.generators[1], device="cpu")


@pytest.mark.parametrize("awake", [True, False], ids=["started", "not yet started"])
def test_a_sampler_is_seeded_on_a_device_that_is_not_current(awake, monkeypatch):
    expected = start_of(lambda count: torch.randn(count, device="cpu"), 5000, seed=5)[0]
    devices = TwoDevices(awake)
    monkeypatch.setattr(starts, "_ACCELERATORS", (devices,))
    assert_close(start_of(devices.sample_on_second, 5000, seed=5)[0], expected)
    assert torch.equal(devices.get_rng_state(1), TwoDevices(awake).get_rng_state(1))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_sampler_is_seeded_on_the_last_gpu():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    a, b, c = (
        start_of(lambda n: torch.randn(n, device=device), 5000, seed=s)[0] for s in (1, 1, 2)
    )
    assert a == b != c

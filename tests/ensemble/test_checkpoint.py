import numpy as np
import pytest
import torch
from ensembles import OBSERVABLES, assert_same, drifting, on_a_line, position, simulate
from support import SDE, on_sphere, unit_sphere

import torchsde_manifold as tm
from torchsde_manifold.ensemble.campaign import Pace
from torchsde_manifold.ensemble.chunks import ChunkRunner


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def chunks(monkeypatch):
    """The first path and the size of each chunk that is run."""
    seen, run = [], ChunkRunner.run
    monkeypatch.setattr(
        ChunkRunner,
        "run",
        lambda self, y, first, *more: seen.append((first, len(y))) or run(self, y, first, *more),
    )
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [
        "sampler",
        "all points",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("point", "constant sampler")),
    ],
)
def test_more_paths_extend_a_finished_run(start, file, chunks):
    points = on_sphere(500)

    def run(paths, **more):
        y0 = {
            "point": points[0],
            "sampler": on_sphere,
            "constant sampler": lambda count: points[0].repeat(count, 1),
            "all points": points[:paths],
        }[start]
        return simulate(
            y0=y0, paths=paths, extrapolate=True, until=lambda t, y: y[:, 0] + 0.5, **more
        )

    run(200, checkpoint=file)
    extended, again = run(500, checkpoint=file, chunk_size=500), run(500, checkpoint=str(file))
    assert chunks == [(0, 200), (200, 300)]
    for result in (extended, again, tm.Run.load(file)):
        assert_same(result, run(500))


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_run_is_saved_and_resumes(error, file, chunks):
    def observable(t, y):
        if len(chunks) == 3:
            raise error
        return y[:, 0]

    with pytest.raises(error):
        on_a_line(observable, chunk_size=50, checkpoint=file, seed=None)
    saved = tm.Run.load(file)
    resumed = on_a_line(position, checkpoint=file, seed=None)
    assert saved.settings["paths"] == 300
    assert saved.paths == 100 and chunks[3:] == [(100, 200)]
    assert_same(resumed, on_a_line(position, seed=saved.settings["seeds"][0]))


def base():
    return drifting(lambda t, y: torch.where(t < 0.2, y.flip(1), 0.0)) | {
        "observables": {"x": position, "high": lambda t, y: y[:, 1] > 0.5},
        "until": lambda t, y: y[:, 0],
    }


def observing(**changes):
    return {"observables": base()["observables"] | changes}


OTHER_RUNS = {
    "drift": (
        lambda: drifting(lambda t, y: torch.where(t < 0.2, 1.000001 * y.flip(1), 0.0)),
        "equation",
    ),
    "switching time": (
        lambda: drifting(lambda t, y: torch.where(t < 0.2001, y.flip(1), 0.0)),
        "equation",
    ),
    "a short while": (
        lambda: drifting(
            lambda t, y: torch.where(t < 0.2, y.flip(1), 0.0) + (0.11 < float(t) < 0.13)
        ),
        "equation",
    ),
    "far from the start": (
        lambda: drifting(lambda t, y: torch.where(t < 0.2, y.flip(1), 0.0) + (-y[:, :1]).relu()),
        "equation",
    ),
    "noise": (
        lambda: {"sde": tm.Diffusion(unit_sphere, base()["sde"].drift, [1, 1, 1.01])},
        "equation",
    ),
    "manifold": (
        lambda: {"sde": tm.Diffusion(lambda y: unit_sphere(y) + y[:, 2] ** 4, base()["sde"].drift)},
        "equation",
    ),
    "start": (lambda: {"y0": torch.tensor([1.0, 1e-7, 0])}, "start"),
    "sampler": (lambda: {"y0": on_sphere}, "start"),
    "precision": (lambda: {"y0": torch.eye(3).float()[0]}, "dtype"),
    "step": (lambda: {"dt": 0.025}, "step `dt`"),
    "times": (lambda: {"ts": [0, 0.15, 0.25]}, "`ts`"),
    "seed": (lambda: {"seed": 1}, "seed"),
    "method": (lambda: {"method": "cep"}, "method"),
    "option": (lambda: {"options": {"midpoint_iterations": 3}}, "midpoint_iterations"),
    "extrapolation": (lambda: {"extrapolate": True}, "step_error"),
    "more observables": (lambda: observing(more=position), "observables"),
    "same name": (lambda: observing(x=lambda t, y: y[:, 1]), "observable 'x'"),
    "threshold": (lambda: observing(high=lambda t, y: y[:, 1] > 0.5001), "observable 'high'"),
    "boundary": (lambda: {"until": lambda t, y: y[:, 0] - 0.01}, "until"),
    "no boundary": (lambda: {"until": None}, "until"),
    "fewer paths": (lambda: {"paths": 200}, "already holds 300"),
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    torch.set_default_dtype(torch.float64)
    file = tmp_path_factory.mktemp("checkpoint") / "run.npz"
    simulate(**base(), checkpoint=file)
    return file


@pytest.mark.parametrize("case", OTHER_RUNS)
def test_the_file_of_another_run_is_refused_and_left_untouched(case, finished, chunks):
    (changes, message), before = OTHER_RUNS[case], finished.read_bytes()
    with pytest.raises(ValueError, match=message):
        simulate(**base() | {"paths": 400} | changes(), checkpoint=finished)
    assert finished.read_bytes() == before and not chunks


def test_the_same_run_in_other_words_is_accepted(finished, chunks):
    observables = {"high": lambda t, y: 0.5 < y[:, 1], "x": lambda t, y: (3 * y).T[0] / 3}  # noqa: SIM300
    run = simulate(**base() | {"observables": observables}, options={}, checkpoint=finished)
    assert list(run.mean) == ["high", "x"] and not chunks
    assert_same(run, tm.Run.load(finished))


def test_one_changed_weight_or_starting_point_is_noticed(file):
    net = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.Tanh(), torch.nn.Linear(32, 3))
    arguments = drifting(lambda t, y: net(y)) | {"y0": on_sphere(300), "checkpoint": file}
    simulate(**arguments)
    moved = arguments["y0"].clone()
    moved[250] *= -1
    with pytest.raises(ValueError, match="start"):
        simulate(**arguments | {"y0": moved})
    net[0].weight.data[7, 1] += 1e-5
    with pytest.raises(ValueError, match="equation"):
        simulate(**arguments)


def test_a_changed_metric_is_noticed_under_an_equation_that_does_not_show_it(file):
    def run(constraint):
        sde = SDE(g=lambda t, y: torch.ones_like(y), constraint=constraint)
        return simulate(sde=sde, checkpoint=file)

    first, same, other = (tm.Sphere().with_metric(torch.tensor([1.0, 2, x])) for x in (3, 3, 3.01))
    assert_same(run(first), run(same))
    for constraint in (other, tm.Sphere()):
        with pytest.raises(ValueError, match="the metric differs"):
            run(constraint)


def test_a_function_with_a_narrow_domain_is_still_compared(file):
    def histogram(bins):
        return {"h": lambda t, y: torch.nn.functional.one_hot(((y[:, 0] + 1.2) * bins).long(), 30)}

    simulate(observables=histogram(10), checkpoint=file)
    with pytest.raises(ValueError, match="observable 'h'"):
        simulate(observables=histogram(9), checkpoint=file)


def test_runs_that_cannot_grow_are_not_extended(tmp_path):
    grid = {
        "y0": lambda count: torch.linspace(0, 1, count)[:, None],
        "checkpoint": tmp_path / "grid",
    }
    assert_same(on_a_line(position, **grid), on_a_line(position, **grid))
    with pytest.raises(ValueError, match="depend on `paths`"):
        on_a_line(position, paths=400, **grid)

    coupled = {
        "drift": lambda t, y: y.mean(0) - y,
        "chunk_size": 400,
        "checkpoint": tmp_path / "mean",
    }
    for _ in range(2):
        assert on_a_line(position, **coupled).sampling_error["x"].isnan().all()
    with pytest.raises(ValueError, match="coupled"):
        on_a_line(position, paths=400, **coupled)


def test_a_path_that_cannot_be_used_fails_before_the_work(tmp_path, file, chunks):
    np.savez(file, precious=np.ones(3))
    before = file.read_bytes()
    for path, error in [
        (tmp_path / "no" / "run.npz", OSError),
        (tmp_path, OSError),
        (file / "x", OSError),
        (file, ValueError),
        (True, TypeError),
    ]:
        with pytest.raises(error):
            simulate(checkpoint=path)
    with pytest.raises(ValueError, match="strings"):
        simulate(checkpoint=tmp_path / "new.npz", observables={1: position})
    assert not chunks and file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_another_jobs_file_is_not_overwritten(file):
    other = simulate(seed=1)

    def observable(t, y):
        if len(y) == 300 and not file.exists():
            other.save(file)
        return y

    with pytest.raises(RuntimeError, match="Another process"):
        simulate(observables=OBSERVABLES | {"y": observable}, checkpoint=file)
    assert_same(tm.Run.load(file), other)


def test_a_fused_run_starts_with_a_short_chunk(file, chunks, monkeypatch):
    monkeypatch.setattr("torchsde_manifold.ensemble.chunks._WORK_PER_SHORT_CHUNK", 15 * 2**13)
    arguments = {"compiled": True, "observables": {"x": position}, "paths": 20_000}
    assert_same(simulate(checkpoint=file, **arguments), simulate(**arguments))
    assert [size for _, size in chunks] == [2**13, 20_000 - 2**13, 20_000]


@pytest.mark.parametrize(
    ("per_chunk", "per_path", "alone", "expected"),
    [
        (0, 2**-10, True, 2**10),  # A second's worth.
        (0.01, 1e-6, True, 2**16),  # With `until`, the steps may be far fewer than `ts` has.
        (2, 1e-6, True, 2**16),  # Shorter chunks would hardly end sooner.
        (0, 1, True, 2**8),
        (0, 1e-6, False, 15 * 2**16),
    ],
)
def test_rounds_take_a_second_unless_that_costs_speed(per_chunk, per_path, alone, expected):
    pace = Pace(2**8, 2**16, alone)
    for _ in range(12):
        pace.adjust(per_chunk + per_path * pace.quota)
    assert pace.quota == expected

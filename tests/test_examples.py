"""Short forms of the examples, and every Python block of the manual."""

import importlib
import math
import re
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _as_a_user_has_it(_seeded_float64, monkeypatch, tmp_path):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run_example(name, **arguments):
    result = importlib.import_module(name).main(picture=Path("picture.png"), **arguments)
    assert Path("picture.png").stat().st_size > 5000
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("quickstart", {"paths": 30_000}),
        ("bead_chain", {"duration": 0.8}),
        ("implicit_surface", {"paths": 200}),
    ],
)
def test_paths_stay_on_the_manifold(name, arguments, capsys):
    run_example(name, **arguments)
    assert float(re.search(r"Largest.*: (\S+)", capsys.readouterr().out)[1]) < 1e-14


@pytest.mark.slow
def test_paper_tables(capsys):
    run_example("paper_tables", paths=100_000, names=("kubo",))
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| kubo")]
    assert len(rows) == 2 and all(row.count("(") == 3 and "*" not in row for row in rows)


@pytest.mark.slow
def test_cities():
    scores = run_example("cities", steps=60)
    assert scores["neural SDE"] < scores["best von Mises–Fisher law"] / 2 < scores["uniform law"]


@pytest.mark.slow
def test_recover_parameters():
    estimates = run_example("recover_parameters", steps=70)
    assert estimates == pytest.approx({"axis": 0.5, "sigma": 0.7}, rel=0.05)


TILT = 0.9


def exact_score(t, y):
    """Of the density (1 + a·z)/4π, in which a decays as exp(−variance) under Brownian motion."""
    variance = importlib.import_module("score_cities").variance
    a = TILT * torch.exp(variance(0 * t) - variance(t))
    return torch.nn.functional.pad(a / (1 + a * y[:, 2:]), (2, 0))


def test_the_probability_flow_gives_a_known_likelihood():
    example = importlib.import_module("score_cities")
    points = example.uniform(20)
    exact = ((1 + TILT * points[:, 2]) / (4 * math.pi)).log()
    # This much of the tilt is left at t = 1, where the example assumes the uniform law.
    left = -math.log1p(-TILT * math.exp(-example.COARSEST))
    assert (example.log_likelihood(exact_score, points) - exact).abs().max() < left + 1e-3


def test_the_reverse_sde_draws_a_known_law():
    z = importlib.import_module("score_cities").sample(exact_score, 4000)[:, 2]
    assert abs(z.mean() - TILT / 3) < 4 * z.std() / len(z) ** 0.5


def test_the_mixture_recovers_a_known_density():
    example, natural = importlib.import_module("score_cities"), torch.tensor([0, 0, 20.0])
    data = importlib.import_module("cities").von_mises_fisher(natural, 4000)
    exact = math.log(20 / (2 * math.pi)) + 20 * (data[:, 2] - 1)
    assert abs((example.mixture_log_likelihood(data, data, 2) - exact).mean()) < 0.01


@pytest.mark.slow
def test_score_cities():
    scores = run_example("score_cities", steps=100, count=200)
    assert scores["score-based model"] > scores["uniform law"] + 1


@pytest.mark.slow
def test_latent_sphere():
    scores = run_example("latent_sphere", steps=40)
    assert scores["energy distance of the prior's ends"] < scores["the same without a drift"] / 2


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


FIRST_PAGES = ("README.md", "index.md", "porting.md", "methods.md")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in FIRST_PAGES else pytest.mark.slow)
        for page in PAGES
        if python_blocks(page)
    ],
)
def test_python_blocks_run(page):
    namespace = {}
    for block in python_blocks(page):
        exec(block, namespace)
    assert "tm" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []

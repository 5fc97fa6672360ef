"""Short forms of the examples, and every Python block of the manual."""

import importlib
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


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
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

"""What the package exports, and how it is laid out."""

import ast
import re
from dataclasses import fields
from pathlib import Path

from support import run_python

import torchsde_manifold as tm
from torchsde_manifold.engine.inputs.options import Options

PACKAGE = Path(tm.__file__).parent
PUBLIC = """
    Catenoid ConstrainedSDE Constraint Diffusion FixedDistances Hyperboloid Langevin PowerSurface
    ProjectedEuler ProjectedMidpoint ProjectedRungeKutta ProjectionError Quadric Run
    SpecialOrthogonal Sphere Spheroid Stiefel TangentialMidpoint Torus Unconstrained
    problems simulate
"""
PUBLIC_PROBLEMS = "ALL PAPER_OPTIONS Problem catenoid hyperboloid kubo quartic sphere10 spheroid"
LAYERS = (
    "__init__ problems ensemble plugin engine methods sdes geometry compiler errors torch_internals"
)


def test_public_names_are_pinned_and_described():
    assert tm.__all__ == PUBLIC.split() and tm.problems.__all__ == PUBLIC_PROBLEMS.split()
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    described = re.findall(r"^::: torchsde_manifold\.(\w+)$", reference, re.M)
    assert sorted(described) == sorted(tm.__all__)
    assert [name for name in tm.__all__ if not getattr(tm, name).__doc__] == []
    assert [x.name for x in fields(Options) if f"| `{x.name}` |" not in reference] == []


def test_imports_point_down_the_layers():
    layers = LAYERS.split()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert layers.index(target) > layers.index(parts[0]), path


def test_private_imports_have_one_place_each():
    texts = {path.name: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert [name for name, text in texts.items() if "torchsde._" in text] == [
        "torchsde_internals.py"
    ]
    assert [name for name, text in texts.items() if "torch._" in text.replace("torch.__", "")] == [
        "torch_internals.py"
    ]


def test_unsupported_torchsde_gives_a_clear_message():
    result = run_python("""
        import torchsde
        torchsde.__version__ = "0.3.0"
        try:
            import torchsde_manifold
        except ImportError as error:
            print(error)
    """)
    assert "0.3.0 is installed" in result.stdout and "pip install" in result.stdout

"""What the package exports, and how it is laid out."""

import ast
import re
from dataclasses import fields
from pathlib import Path

import torch
from support import run_python

import torchsde_manifold as tm
from torchsde_manifold.engine.inputs.options import Options
from torchsde_manifold.methods import METHODS

PACKAGE = Path(tm.__file__).parent
PUBLIC = """
    Catenoid ConstrainedSDE Constraint Diffusion FixedDistances Hyperbolic Hyperboloid
    InertialLangevin Langevin PositiveDefinite PowerSurface ProjectedEuler ProjectedMidpoint
    ProjectedRungeKutta ProjectionError Quadric Run SpecialOrthogonal Sphere Spheroid Stiefel
    TangentialMidpoint Torus Unconstrained problems simulate
"""
PUBLIC_PROBLEMS = "ALL PAPER_OPTIONS Problem catenoid hyperboloid kubo quartic sphere10 spheroid"
LAYERS = (
    "__main__ check __init__ problems ensemble plugin engine methods sdes geometry compiler "
    "errors torch_internals _version"
)


def test_public_names_are_pinned_and_described():
    assert tm.__all__ == PUBLIC.split() and tm.problems.__all__ == PUBLIC_PROBLEMS.split()
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    described = re.findall(r"^::: torchsde_manifold\.(\w+)$", reference, re.M)
    assert sorted(described) == sorted(tm.__all__)
    assert [name for name in tm.__all__ if not getattr(tm, name).__doc__] == []
    assert [x.name for x in fields(Options) if f"| `{x.name}` |" not in reference] == []


def imports():
    """For each import within the package: the module that imports, and the one that it names."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                if getattr(node, "level", 0):
                    yield from ((parts, (*parts[: -node.level], *x.split("."))) for x in names)
                else:
                    assert not any(x.startswith("torchsde_manifold") for x in names), path


def test_imports_point_down_the_layers():
    layers, pairs = LAYERS.split(), [*imports()]
    assert len(pairs) > 100
    assert [(a, b) for a, b in pairs if layers.index(b[0]) < layers.index(a[0])] == []


def test_the_compiler_is_used_through_its_front_door():
    outside = [(a, b) for a, b in imports() if b[0] == "compiler" != a[0]]
    assert outside and [(a, b) for a, b in outside if len(b) > 1] == []


def test_the_stages_of_the_compiler_meet_only_in_the_graph():
    allowed = {
        "graph": {"graph"},
        "tracing": {"graph", "tracing"},
        "backends": {"graph", "backends"},
    }
    inside = [(a[1], b[1], a) for a, b in imports() if a[0] == b[0] == "compiler" and len(b) > 1]
    assert [x for x in inside if x[0] in allowed and x[1] in allowed.keys() - allowed[x[0]]] == []


def nodes_outside(*folders):
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).with_suffix("").parts[0] not in folders:
            yield from ((path.name, x) for x in ast.walk(ast.parse(path.read_text("utf-8"))))


def test_only_the_geometry_touches_private_names_of_constraints():
    kinds = [x for x in vars(tm).values() if isinstance(x, type) and issubclass(x, tm.Constraint)]
    private = {x for kind in kinds for x in dir(kind) if x[0] == "_"} - set(dir(torch.nn.Module))
    uses = [
        (name, node.attr)
        for name, node in nodes_outside("geometry", "compiler")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self"
    ]
    assert private and [use for use in uses if use[1] in private] == []


def test_nothing_compares_the_name_of_a_method():
    compared = [
        (name, part.value)
        for name, node in nodes_outside("methods")
        if isinstance(node, ast.Compare | ast.Match)
        for part in ast.walk(node)
        if isinstance(part, ast.Constant)
    ]
    assert compared and [pair for pair in compared if pair[1] in METHODS] == []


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

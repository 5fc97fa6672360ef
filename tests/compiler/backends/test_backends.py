"""Every back end runs the same programs, against plain torch."""

import pytest
import torch
from support import assert_close

from torchsde_manifold.compiler import philox
from torchsde_manifold.compiler.backends import Launch, backend_for
from torchsde_manifold.compiler.backends.cpp.kernel import NativeKernel
from torchsde_manifold.compiler.backends.evaluator import Evaluator
from torchsde_manifold.compiler.backends.libraries import NUMPY, TORCH
from torchsde_manifold.compiler.graph.gradient import gradient_program
from torchsde_manifold.compiler.graph.nodes import BOOL, F32, F64, MATRIX, Graph, Matrix
from torchsde_manifold.compiler.graph.normals import increment_nodes
from torchsde_manifold.compiler.graph.program import Program


@pytest.fixture(autouse=True)
def _on_the_cpu():
    with torch.device("cpu"):
        yield


@pytest.fixture(params=["numpy", "torch", "cpp", "triton"])
def runner(request):
    """Turns a program into something with `run`."""

    def built(program):
        kernel = backend_for(torch.device("cpu"))(program)
        kernel.build()
        return kernel

    libraries = {"numpy": NUMPY, "torch": TORCH}
    if request.param in libraries:
        return lambda program: Evaluator(program, libraries[request.param])
    if request.param == "triton":
        if torch.cuda.is_available():
            pytest.skip("these programs run on the CPU")
        request.getfixturevalue("triton_backend")
    return built


def columns(graph, slot, count):
    return [graph.leaf("column", graph.real, (slot, j), True) for j in range(count)]


def recurrence(layers):
    """y ← sin(y)·p + t·u, with the totals Σ y₀u₁ and Σ c, and with layers, Σ Wy ⊗ u and Σ c ⊗ c."""
    graph = Graph(F64)
    y, u, c = (columns(graph, slot, 2) for slot in range(3))
    p, q = (graph.leaf("parameter", F64, i, False) for i in (0, 2))
    t = graph.leaf("clock", F64, 0, False)
    following = [a.call("sin") * p + t * b for a, b in zip(y, u, strict=True)]
    totals = {q: c[0], p: y[0] * u[1]}
    if layers:
        weights, square = (graph.leaf("matrix", MATRIX, Matrix(*x), False) for x in SHAPES)
        hidden = graph.dense(weights, graph.pack(y), False)
        totals[weights] = graph.outer(weights, hidden, graph.pack(u))
        totals[square] = graph.outer(square, graph.pack(c), graph.pack(c))
    outputs = [[following[0] * y[1]]]
    return Program(graph, [y, u, c], outputs, {0: following}, totals, 42, stepped=(1,))


SHAPES = (3, 17, 2), (37, 2, 2)


@pytest.mark.parametrize("layers", [False, True])
def test_carried_stepped_outputs_and_totals_work_together(runner, layers):
    paths, slots = 37, [-1, 1, -1, 0, -1]
    y, u, c = torch.randn(2, paths).T, torch.randn(5, paths, 2), torch.randn(paths, 2)
    parameters, times = torch.randn(42), torch.rand(5).tolist()
    out, final = torch.empty(2, paths, 1), torch.empty(paths, 2)
    launch = Launch([y, u, c, out, final], paths, parameters, times, slots)
    totals = runner(recurrence(layers)).run(launch)
    expected = torch.zeros(42)
    for t, given, slot in zip(times, u, slots, strict=True):
        following = y.sin() * parameters[0] + t * given
        expected[0] += y[:, 0] @ given[:, 1]
        expected[2] += c[:, 0].sum()
        if layers:
            expected[3:37] += (parameters[3:37].view(17, 2) @ y.T @ given).flatten()
            expected[37:41] += (c.T @ c).flatten()
        if slot >= 0:
            assert_close(out[slot, :, 0], following[:, 0] * y[:, 1])
        y = following
    assert_close(final, y)
    assert_close(totals, expected, 1e-11)


def test_a_result_of_a_loop_outlasts_its_replay(runner):
    """y grows by the factor p until it is 4. Only the gradient of c needs the final y."""
    graph = Graph(F64)
    y, c = (graph.leaf("column", F64, (slot, 0), True, True) for slot in range(2))
    p = graph.leaf("parameter", F64, 0, False, True)
    active, x = graph.carry(BOOL, False), graph.carry(F64, True)
    grown = active.select(x * p, x)
    _, final = graph.loop([y < 4, y], [active, x], [active & (grown < 4), grown], 9)
    kernel = runner(gradient_program(Program(graph, [[y], [c]], [[final * c]]), 1))
    y, c, turns = torch.tensor([[5.0, 1, 2], [0.3, 0.5, 0.7], [0, 4, 2]])[:, :, None]
    by_y, by_c = torch.empty(2, 3, 1)
    by_p = kernel.run(Launch([y, c, torch.ones(3, 1), by_y, by_c], 3, torch.tensor([1.5]), [], [0]))
    assert_close(by_y, c * 1.5**turns)
    assert_close(by_c, y * 1.5**turns)
    assert_close(by_p, (c * y * turns * 1.5 ** (turns - 1)).sum())


def test_the_evaluator_differentiates_many_steps():
    evaluator = Evaluator(recurrence(layers=True), TORCH)

    def results(y, u, c, parameters):
        return tuple(evaluator.results(Launch([y, u, c], 3, parameters, [0.5, 0.7], [1, 0])))

    inputs = [torch.randn(x, requires_grad=True) for x in ((3, 2), (2, 3, 2), (3, 2), (42,))]
    assert torch.autograd.gradcheck(results, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_noise_follows_the_numbers_of_paths_and_steps(runner, dtype):
    graph = Graph(F64 if dtype == torch.float64 else F32)
    kernel = runner(Program(graph, [], [increment_nodes(graph, 5, signs=2)]))
    keys, first, clock = philox.round_keys(2**63 - 5), 2**32 - 4, [0, 0, 0, 0.25] * 2
    for rows in (None, torch.randint(2**40, (22,))[::2]):
        out = torch.empty(2, 11, 7, dtype=dtype)
        kernel.run(Launch([out], 11, torch.zeros(0), clock, [0, 1], first, 7, keys, rows=rows))
        paths = first + (torch.arange(11) if rows is None else rows)
        place = keys, paths, torch.tensor([7, 8])
        expected = philox.normals(*place, 5, torch.float64), philox.signs(*place, 2, torch.float64)
        assert_close(out, torch.cat(expected, 2) / 2, 50 * torch.finfo(dtype).eps)


def test_each_device_gets_its_back_end(monkeypatch):
    monkeypatch.delenv("TORCHSDE_MANIFOLD_BACKEND", raising=False)
    assert backend_for(torch.device("cpu")) is NativeKernel
    assert backend_for(torch.device("cuda", 1)).name == "triton"
    assert backend_for(torch.device("mps")) is None
    monkeypatch.setenv("TORCHSDE_MANIFOLD_BACKEND", "tritno")
    with pytest.raises(ValueError, match="TORCHSDE_MANIFOLD_BACKEND must be 'cpp'"):
        backend_for(torch.device("cpu"))

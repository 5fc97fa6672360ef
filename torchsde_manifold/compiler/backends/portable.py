"""Runs a program in torch operations, on one `(batch,)` tensor per scalar.

Every operation is then pointwise, so `torch.compile` fuses the code between two loops into one
kernel on any device. Uncompiled, it is differentiable, which gives second derivatives.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..graph.nodes import BOOL, F32, F64, MATRIX, Node, reachable
from ..graph.program import Program

_DTYPES = {F32: torch.float32, F64: torch.float64, BOOL: torch.bool}
_INDUCTOR_SECONDS = 20.0


def _scale(cotangent: Tensor, factor: Tensor) -> Tensor:
    return cotangent * torch.where((cotangent == 0) & ~factor.isfinite(), 0.0, factor)


def _pack(*scalars: Tensor) -> Tensor:
    paths = max(x.numel() for x in scalars)
    return torch.stack([x.expand(paths) for x in scalars])


def _dense(matrix: Tensor, layer: Tensor, transposed: bool) -> Tensor:
    return (matrix.T if transposed else matrix) @ layer


def _outer(left: Tensor, right: Tensor) -> Tensor:
    paths = max(left.shape[1], right.shape[1])
    return left.expand(-1, paths) @ right.expand(-1, paths).T


_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": torch.maximum,
    "min": torch.minimum,
    "rint": torch.round,
    "scale": _scale,
    # A layer has shape (width, batch). Its batch may be one, where no path differs.
    "pack": _pack,
    "sum": lambda layer: layer.sum(0),
    "element": operator.getitem,
    "dense": _dense,
    "outer": _outer,
}

Known = dict[Node, Tensor]


class PortableKernel:
    is_built = True

    def __init__(self, program: Program, compiled: bool = True) -> None:
        self.program, self._compiled = program, compiled
        self._live = program.live_nodes()
        self._stretches: dict[tuple[Node, ...], tuple[list[Node], Callable[..., Any]]] = {}

    def build_time(self) -> float:
        return 0.0 if self._stretches else _INDUCTOR_SECONDS

    def build(self) -> None:
        """Nothing to do: `torch.compile` works at the first call."""

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        paths = len(inputs[0])
        known: Known = {}
        for node in self._live:
            if node.op == "column":
                known[node] = inputs[node.payload[0]][:, node.payload[1]]
            elif node.op == "clock":
                known[node] = clock[node.payload].to(parameters)
            elif node.op == "parameter":
                known[node] = parameters[node.payload]
            elif node.op == "matrix":
                place = node.payload
                known[node] = parameters[place.span].to(inputs[0]).view(place.rows, place.columns)
            elif node.op == "constant":
                known[node] = parameters.new_full((), node.payload, dtype=_DTYPES[node.kind])
        tapes: dict[int, list[Known]] = {}
        for node in self._live:
            if node.op == "loop":
                self._run_loop(node, known, tapes, paths)
        groups = self.program.outputs
        values = iter(
            self._evaluate([node for nodes in self.program.results() for node in nodes], known)
        )
        outputs = [torch.stack([next(values).expand(paths) for _ in nodes], 1) for nodes in groups]
        if self.program.total_count:
            outputs.append(self._totals(values, parameters, paths))
        return outputs

    def _totals(self, values: Iterable[Tensor], parameters: Tensor, paths: int) -> Tensor:
        zeros, pieces, end = torch.zeros_like(parameters), [], 0
        placed = {
            leaf.payload.offset if leaf.op == "matrix" else leaf.payload: (leaf, x)
            for leaf, x in zip(self.program.totals, values, strict=True)
        }
        for start, (leaf, x) in sorted(placed.items()):
            if leaf.op == "matrix":
                total = x.expand(leaf.payload.rows, leaf.payload.columns).reshape(-1)
            else:
                total = x.expand(paths).sum(0, keepdim=True)
            pieces += [zeros[end:start], total.to(zeros.dtype)]
            end = start + len(total)
        return torch.cat([*pieces, zeros[end:]])

    def _run_loop(
        self, node: Node, known: Known, tapes: dict[int, list[Known]], paths: int
    ) -> None:
        graph, loop = self.program.graph, node.payload
        args = [arg for arg in node.args if arg.op != "loop"]
        known.update(zip(args, self._evaluate(args, known), strict=True))
        carries, updates = graph.at(loop.carries), graph.at(loop.updates)

        def spread(values: Sequence[Tensor]) -> list[Tensor]:
            return [
                x
                if carry.kind == MATRIX
                else x.expand(*[carry.width] * bool(carry.width), paths).contiguous()
                for carry, x in zip(carries, values, strict=True)
            ]

        values = spread([known[arg] for arg in node.args[: len(carries)]])
        tape = tapes[node.index] = []
        for replayed in [{}] * loop.limit if loop.replays is None else tapes[loop.replays][::-1]:
            if loop.replays is None and not values[0].any():
                break
            tape.append(dict(zip(carries, values, strict=True)))
            values = spread(self._evaluate(updates, known | replayed | tape[-1]))
        known.update((graph.result(node, i), value) for i, value in enumerate(values))

    def _evaluate(self, targets: list[Node], known: Known) -> Sequence[Tensor]:
        key = tuple(targets)
        if key not in self._stretches:
            self._stretches[key] = self._stretch(targets, known)
        sources, function = self._stretches[key]
        return function(*(known[node] for node in sources))

    def _stretch(self, targets: list[Node], known: Known) -> tuple[list[Node], Callable[..., Any]]:
        """The straight-line code from known values to `targets`."""
        steps = reachable(targets, lambda node: node not in known)
        used = [*targets, *(arg for node in steps for arg in node.args)]
        sources = [*dict.fromkeys(node for node in used if node in known)]
        code = torch.fx.Graph()
        names = {node: code.placeholder(f"x{node.index}") for node in sources}
        for node in steps:
            args = tuple(names[arg] for arg in node.args)
            args += (node.payload,) * (node.op in ("element", "dense"))
            if node.op == "cast":
                names[node] = code.call_method("to", (*args, _DTYPES[node.kind]))
            else:
                names[node] = code.call_function(
                    _FUNCTIONS.get(node.op) or getattr(torch, node.op), args
                )
        code.output(tuple(names[node] for node in targets))
        module = torch.fx.GraphModule(torch.nn.Module(), code)
        return sources, torch.compile(module.forward, dynamic=True) if self._compiled else module

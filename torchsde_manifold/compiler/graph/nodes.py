"""The scalar expression graph of one path. Equal expressions are one node, and zeros fold away."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .algebra import simplify

F32, F64, BOOL, WORD, MATRIX = "f32", "f64", "bool", "word", "matrix"

# Beyond this the C++ compiler takes too long, and tensor operations are efficient anyway.
MAX_NODES = 30_000

_COMMUTATIVE = {"add", "mul", "eq", "ne", "and", "or", "xor"}
_COMPARISONS = {"lt", "le", "eq", "ne"}


class CannotFuseError(Exception):
    """The code does something that a fused kernel could not repeat exactly."""


class Node:
    """One scalar, or one layer of a network.

    Attributes:
        width: The length of a layer; zero for a scalar. Operations broadcast scalars over layers.
        varying: It differs between paths. Other nodes are computed once a step.
        tracked: It depends on an input that needs a gradient.
        inside: It depends on the state of a loop.
    """

    __slots__ = (
        "args",
        "graph",
        "index",
        "inside",
        "kind",
        "op",
        "payload",
        "tracked",
        "varying",
        "width",
    )
    graph: "Graph"
    index: int
    op: str
    kind: str
    args: tuple["Node", ...]
    payload: Any
    width: int
    varying: bool
    tracked: bool
    inside: bool

    def call(self, op: str, *others: "Operand") -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def like(self, other: "Operand") -> "Node":
        return other if isinstance(other, Node) else self.graph.constant(other, self.kind)

    def select(self, if_true: "Operand", if_false: "Operand") -> "Node":
        model = if_true if isinstance(if_true, Node) else if_false
        assert isinstance(model, Node)
        return self.graph.where(self, model.like(if_true), model.like(if_false))

    def inputs(self) -> list["Node"]:
        """Its arguments, and for a loop its updates too."""
        return [*self.args, *(self.graph.at(self.payload.updates) if self.op == "loop" else ())]

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.payload == value

    def __add__(self, other: "Operand") -> "Node":
        return self.call("add", other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.call("sub", other)

    def __rsub__(self, other: float) -> "Node":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Node":
        return self.call("mul", other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self.call("div", other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.like(other) / self

    def __neg__(self) -> "Node":
        return self.call("neg")

    def __abs__(self) -> "Node":
        return self.call("abs")

    def __lt__(self, other: "Operand") -> "Node":
        return self.call("lt", other)

    def __le__(self, other: "Operand") -> "Node":
        return self.call("le", other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.like(other) < self

    def __ge__(self, other: "Operand") -> "Node":
        return self.like(other) <= self

    def __and__(self, other: "Node") -> "Node":
        return self.call("and", other)

    def __or__(self, other: "Node") -> "Node":
        return self.call("or", other)

    def __xor__(self, other: "Operand") -> "Node":
        return self.call("xor", other)

    def __invert__(self) -> "Node":
        return self.call("not")

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float


class Loop(NamedTuple):
    """The payload of a loop node, whose arguments are the initial values, then the invariants.

    A loop runs while its first carried value holds for some path, `limit` times at most. A loop
    that `replays` another runs once for each of that one's iterations, last first, and sees its
    carried values. All fields but `limit` are node indices.
    """

    carries: tuple[int, ...]
    updates: tuple[int, ...]
    limit: int
    replays: int | None


class Matrix(NamedTuple):
    """The payload of a matrix leaf: where it lies, row by row, among the shared parameters."""

    offset: int
    rows: int
    columns: int

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.rows * self.columns)


class Graph:
    """Nodes in an order in which they can be computed. `real` is the kind of the state."""

    def __init__(self, real: str) -> None:
        self.real = real
        self.limit: float = MAX_NODES
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self._elements: dict[Node, list[Node]] = {}

    def signature(self) -> tuple[Any, ...]:
        return self.real, *self._known

    def leaf(self, op: str, kind: str, payload: Any, varying: bool, tracked: bool = False) -> Node:
        node = self._intern((op, kind, payload, tracked), op, kind, (), payload)
        node.varying, node.tracked = varying, tracked and kind != BOOL
        return node

    def constant(self, value: float, kind: str) -> Node:
        if kind == BOOL:
            value = bool(value)
        elif kind != WORD:
            with np.errstate(over="ignore"):
                value = float(np.float32(value) if kind == F32 else value)
        return self._intern(("constant", kind, repr(value)), "constant", kind, (), value)

    def apply(self, op: str, *args: Node, kind: str | None = None) -> Node:
        """An operation of one or two arguments."""
        kind = kind or (BOOL if op in _COMPARISONS else args[-1].kind)
        if op in _COMMUTATIVE and args[0].index > args[1].index:
            args = args[::-1]
        return simplify(op, kind, args) or self.verbatim(op, kind, args)

    def verbatim(self, op: str, kind: str, args: tuple[Node, ...]) -> Node:
        return self._intern((op, kind, args[0].index, args[-1].index), op, kind, args, None)

    def where(self, condition: Node, if_true: Node, if_false: Node) -> Node:
        if condition.op == "constant" or if_true is if_false:
            return if_true if condition.payload else if_false
        if if_true.kind == BOOL:
            return (condition & if_true) | (~condition & if_false)
        key = ("where", condition.index, if_true.index, if_false.index)
        return self._intern(key, "where", if_true.kind, (condition, if_true, if_false), None)

    def cast(self, node: Node, kind: str) -> Node:
        if node.kind == kind:
            return node
        if node.op == "constant":
            return self.constant(node.payload, kind)
        if node.op == "element":
            return self.elements(self.cast(node.args[0], kind))[node.payload]
        if node.kind == BOOL:
            return self.where(node, self.constant(1, kind), self.constant(0, kind))
        return node.call("ne", 0) if kind == BOOL else self.apply("cast", node, kind=kind)

    def detach(self, node: Node) -> Node:
        if not node.tracked:
            return node
        if node.op == "element":
            return self.elements(self.detach(node.args[0]))[node.payload]
        detached = self.apply("detach", node)
        detached.tracked = False
        return detached

    def coupled(self, kind: str) -> Node:
        """A value that mixes paths. It is an error only if a result depends on it."""
        return self.leaf("coupled", kind, None, varying=True)

    def layer_of(self, scalars: list[Node]) -> Node | None:
        """The layer whose elements these are, if there is one."""
        first = scalars[0]
        whole = first.op == "element" and self._elements[first.args[0]] == scalars
        return first.args[0] if whole else None

    def pack(self, scalars: list[Node]) -> Node:
        """A layer of these scalars."""
        return self.layer_of(scalars) or self._intern(
            ("pack", *indices(scalars)),
            "pack",
            scalars[0].kind,
            tuple(scalars),
            None,
            len(scalars),
        )

    def elements(self, layer: Node) -> list[Node]:
        if layer not in self._elements:
            # They cost nothing unless they are used, so they count as one node.
            self._intern(("elements", layer.index), "elements", layer.kind, (), None)
            self._elements[layer] = [
                self._append("element", layer.kind, (layer,), i, 0) for i in range(layer.width)
            ]
        return self._elements[layer]

    def sum(self, layer: Node) -> Node:
        return self._intern(("sum", layer.index), "sum", layer.kind, (layer,), None, 0)

    def dense(self, matrix: Node, layer: Node, transposed: bool) -> Node:
        """The product of a matrix leaf, or of its transpose, with a layer."""
        width = matrix.payload.columns if transposed else matrix.payload.rows
        key = ("dense", matrix.index, layer.index, transposed)
        return self._intern(key, "dense", self.real, (matrix, layer), transposed, width)

    def outer(self, matrix: Node, left: Node, right: Node) -> Node:
        """An outer product of layers, summed over the paths, as a term of `matrix`'s gradient.

        A native kernel adds it in place, so no two of these may be merged into one.
        """
        key = ("outer", len(self.nodes))
        return self._intern(key, "outer", MATRIX, (left, right), matrix.payload, 0)

    def carry(self, kind: str, tracked: bool, width: int = 0) -> Node:
        node = self.leaf("carry", kind, len(self.nodes), varying=True, tracked=tracked)
        node.inside, node.width = True, width
        return node

    def loop(
        self,
        initial: Sequence[Node],
        carries: Sequence[Node],
        updates: Sequence[Node],
        limit: int = 0,
        replays: Node | None = None,
    ) -> list[Node]:
        """Close a loop, and return the final value of each carry."""
        body = reachable(updates, lambda node: node.inside)
        used = [*updates, *(arg for node in body for arg in node.args)]
        invariants = [*dict.fromkeys(node for node in used if not node.inside)]
        args = (*initial, *invariants, *([replays] if replays else []))
        payload = Loop(
            indices(carries), indices(updates), limit, replays.index if replays else None
        )
        loop = self._intern(("loop", payload, indices(args)), "loop", self.real, args, payload, 0)
        loop.varying = True
        return [self.result(loop, position) for position in range(len(carries))]

    def result(self, loop: Node, position: int) -> Node:
        carry, key = self.nodes[loop.payload.carries[position]], ("result", loop.index, position)
        return self._intern(key, "result", carry.kind, (loop,), position, carry.width)

    def at(self, positions: Iterable[int]) -> list[Node]:
        return [self.nodes[index] for index in positions]

    def _intern(
        self,
        key: tuple[Any, ...],
        op: str,
        kind: str,
        args: tuple[Node, ...],
        payload: Any,
        width: int | None = None,
    ) -> Node:
        node = self._known.get(key)
        if node is None:
            if len(self._known) >= self.limit:
                raise CannotFuseError("it takes too many scalar operations for one kernel")
            node = self._known[key] = self._append(op, kind, args, payload, width)
        return node

    def _append(
        self, op: str, kind: str, args: tuple[Node, ...], payload: Any, width: int | None
    ) -> Node:
        node = Node()
        node.graph, node.index, node.op, node.kind = self, len(self.nodes), op, kind
        node.args, node.payload = args, payload
        varying, tracked, inside, widest = bool(width), False, False, 0
        for arg in args:
            varying, tracked = varying or arg.varying, tracked or arg.tracked
            inside, widest = inside or arg.inside, widest or arg.width
        node.varying, node.tracked, node.inside = varying, tracked and kind != BOOL, inside
        node.width = widest if width is None else width
        self.nodes.append(node)
        return node


def reachable(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """The nodes that `roots` depend on, in order, passing only through those that `enter`."""
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in found and enter(node):
            found.add(node)
            pending += node.args
    return sorted(found, key=lambda node: node.index)


def indices(nodes: Iterable[Node]) -> tuple[int, ...]:
    return tuple(node.index for node in nodes)

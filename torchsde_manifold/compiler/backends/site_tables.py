"""The sizes, places and lists of neighbours that a kernel of a large system reads as data."""

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Node
from ..graph.passes import Action, Load, Plan, Store, Tape
from ..graph.sites import Cells


class SiteTables:
    """Lists of integers, one after the other. Equal lists are kept once."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._length = plan, 0
        self._starts: dict[bytes, int] = {}

    def add(self, numbers: Cells | list[int]) -> int:
        """Where these begin."""
        data = np.array(numbers, np.int32).tobytes()
        if data not in self._starts:
            self._starts[data], self._length = self._length, self._length + len(numbers)
        return self._starts[data]

    def locate(self, node: Node) -> tuple[int, Cells]:
        """The place of its first site, and the others from there. So x, y and z share a table."""
        places = self._plan.places(node)
        return int(places[0]), places - places[0]

    def operands(self, copy: Action) -> int:
        """Where the length of a `copy` lies. Its place in the memory follows, then its other end.

        That is a place among the parameters, a table of the sites to store, or a tape.
        """
        home = self._plan.home
        if isinstance(copy, Load):
            place, size = copy.leaf.payload
            return self.add([size, home(copy.leaf), place])
        if isinstance(copy, Store):
            first, sites = self.locate(copy.node)
            return self.add([len(sites), first, self.add(sites)])
        assert isinstance(copy, Tape)
        return self.add([copy.carry.width or 1, home(copy.carry), home(copy.tape)])

    def tensor(self) -> Tensor:
        """All of them, padded so that they can be viewed as float64."""
        data = b"".join([*self._starts, bytes(8 - self._length % 2 * 4)])
        return torch.frombuffer(bytearray(data), dtype=torch.int32)

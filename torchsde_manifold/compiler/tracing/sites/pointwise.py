"""The rules for operators that move elements, or act on each."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import activations, structural  # noqa: F401  (They register their rules.)
from ..pointwise import FACTORIES, RULES, Rule
from ..values import Block
from .values import Nodes, SiteScope, over_sites, small

# These only move cells about, so the rules of small states serve as they are.
_MOVING = (
    *("cat", "stack", "flip", "roll", "repeat", "constant_pad_nd", "tril", "triu", "diag_embed"),
    *("index", "index_select", "gather", "select_backward", "slice_backward", "new_empty_strided"),
    *("clone", "_to_copy", *FACTORIES),
)
# These act on each element, although not every version of torch tags them so.
_UNTAGGED = (
    *("copy", "fill", "zero", "masked_fill", "floor_divide", "hardswish", "elu_backward"),
    *("hardshrink_backward", "softshrink_backward", "softplus_backward", "log_sigmoid_backward"),
    *("hardshrink", "softshrink", "hardsigmoid", "hardtanh", "softplus"),
    *("huber_loss", "huber_loss_backward", "smooth_l1_loss", "smooth_l1_loss_backward"),
)


def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    overloads = [getattr(packet, overload) for overload in packet.overloads()] if packet else []
    return any(torch.Tag.pointwise in overload.tags for overload in overloads)


def each_element(rule: Rule, scope: SiteScope, *args: Any, **options: Any) -> Block:
    operands = [x for x in (*args, *options.values()) if isinstance(x, (Block, Tensor))]
    rank = max(x.ndim for x in operands)
    axis = scope.common_axis(operands, rank)
    arrays = [scope.read(x, None if axis is None else axis - rank + x.ndim) for x in operands]

    def formula(*columns: Nodes) -> Block:
        source = iter(columns)

        def operand(x: Any) -> Any:
            if not isinstance(x, (Block, Tensor)):
                return x
            # A tensor without axes stays so, since it has a lower rank in type promotion.
            return small(next(source) if x.ndim else next(source)[0, ...], x.dtype)

        values = [*map(operand, args)]
        result = rule(scope.scalars, *values, **{key: operand(x) for key, x in options.items()})
        return small(np.broadcast_to(result.cells, columns[0].shape), result.dtype)

    ((cells, dtype),) = over_sites(scope.graph, formula, np.broadcast_arrays(*arrays), 0)
    return scope.block(cells, axis, dtype)


SITE_RULES: dict[str, Rule] = {
    name: partial(each_element, rule)
    for name, rule in RULES.items()
    if _is_pointwise(name) or name in _UNTAGGED
} | {name: RULES[name] for name in _MOVING}


def _log_sigmoid_forward(scope: SiteScope, x: Block) -> tuple[Block, Block]:
    value = each_element(lambda *args: RULES["log_sigmoid_forward"](*args)[0], scope, x)
    return value, value


SITE_RULES["log_sigmoid_forward"] = _log_sigmoid_forward

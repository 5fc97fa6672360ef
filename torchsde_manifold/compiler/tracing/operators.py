"""What kind of operator a call is, and which of torch's decompositions may stand in for one."""

from functools import cache
from typing import Any, NamedTuple

import torch

from ... import torch_internals as internals

# The values and derivatives of these decompositions are the operator's own, at kinks and ties too.
# The differential test must cover each. An operator without a rule or an entry here is not fused.
EXACT_DECOMPOSITIONS = frozenset(
    {
        *("_softmax", "_softmax_backward_data", "_log_softmax", "_log_softmax_backward_data"),
        *("_safe_softmax", "logsumexp"),
        *("silu", "mish", "gelu", "gelu_backward", "glu", "glu_backward"),
        "sinc",
        *("elu", "celu", "leaky_relu", "leaky_relu_backward", "threshold"),
        *("_prelu_kernel", "hardtanh_backward"),
        *("hardsigmoid_backward", "hardswish_backward"),
        *("native_layer_norm", "native_layer_norm_backward", "native_group_norm"),
        *("nansum", "count_nonzero", "vdot"),
        *("mse_loss", "mse_loss_backward"),
        *("deg2rad", "rad2deg", "frac", "isposinf", "isneginf", "heaviside", "nan_to_num"),
        *("diagonal_backward", "unfold_backward", "rot90", "index_fill", "index_copy"),
        *("select_scatter", "diagonal_scatter"),
    }
)
# Recurrent cells split their gates in this way.
_UNDECLARED_VIEWS = ("_unsafe_view", "unsafe_split")


class Operator(NamedTuple):
    """`name` is that of the rule, so it lacks the underscore of an operator that is `in_place`."""

    name: str
    is_view: bool
    in_place: bool
    mutates: bool
    is_random: bool
    is_composite: bool
    is_foreign: bool

    @property
    def writes(self) -> bool:
        """Batch normalisation updates its statistics without declaring it."""
        return self.mutates or self.name == "native_batch_norm"


@cache
def describe(func: Any) -> Operator:
    name = func.overloadpacket.__name__
    name = "copy_" if name == "copy_to" else name
    mutates = internals.is_mutable(func)
    in_place = mutates and name.endswith("_") and torch.Tag.inplace_view not in func.tags
    is_view = (func.is_view or name in _UNDECLARED_VIEWS) and name != "lift_fresh"
    composite = internals.is_composite(func)
    return Operator(
        name[:-1] if in_place else name,
        is_view and not composite,  # `reshape` and `to` may copy.
        in_place,
        mutates,
        torch.Tag.nondeterministic_seeded in func.tags,
        composite,
        func.namespace not in ("aten", "prims", "prim", "profiler"),
    )


def out_of_place(func: Any) -> Any:
    op = describe(func)
    return (
        getattr(getattr(torch.ops.aten, op.name), func.__name__.partition(".")[2])
        if op.in_place
        else func
    )

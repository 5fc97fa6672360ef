"""Every use of a private part of torch. The tests pin what each is assumed to do."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T", bound=Tensor)

try:
    from torch._C import DisableTorchFunctionSubclass, _functions, _set_throw_on_mutable_data_ptr
    from torch._decomp import decomposition_table
    from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

    MISSING = None
except ImportError as error:  # Then nothing is traced, and everything runs eagerly.
    TorchDispatchMode = object  # type: ignore[assignment, misc]
    MISSING = f"torch {torch.__version__} lacks an internal that tracing needs ({error})"


class DispatchMode(TorchDispatchMode):
    _hidden_from_dynamo = False

    def __init__(self) -> None:
        super().__init__()
        cls: Any = type(self)
        if dynamo_is_loaded() and not cls._hidden_from_dynamo:
            # Inside a network under `torch.compile`, Dynamo would try to compile the mode itself.
            cls.__torch_dispatch__ = torch.compiler.disable(cls.__torch_dispatch__)
            cls._hidden_from_dynamo = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first traced operation imports Dynamo, which takes seconds.
        return False


def plain_torch_functions() -> Any:
    return DisableTorchFunctionSubclass()


@contextmanager
def without_modes() -> Iterator[None]:
    with _disable_current_modes(), DisableTorchFunctionSubclass():
        yield


def dataless(
    cls: type[T],
    shape: Sequence[int],
    strides: Sequence[int],
    offset: int,
    dtype: torch.dtype,
    device: torch.device,
) -> T:
    make: Any = Tensor._make_wrapper_subclass
    x = make(cls, shape, strides=strides, storage_offset=offset, dtype=dtype, device=device)
    # C++ that goes for the data, as TorchScript's fuser does, must raise and not crash.
    _set_throw_on_mutable_data_ptr(x)
    return x


def is_mutable(operator: Any) -> bool:
    return bool(operator._schema.is_mutable)


def has_custom_backward(x: Tensor) -> bool:
    """Whether its derivative is not an operator's own, but Python's, C++'s or TorchScript's."""
    return x.grad_fn is not None and is_custom_node(x.grad_fn)


def is_custom_node(node: Any) -> bool:
    return getattr(_functions, type(node).__name__, None) is not type(node)


def has_gradient_hooks(x: Tensor) -> bool:
    return bool(x._backward_hooks) or x.retains_grad


def named_arguments(operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of a call by name, in the schema's order, defaults included."""
    return {
        x.name: args[i] if i < len(args) else kwargs.get(x.name, x.default_value)
        for i, x in enumerate(operator._schema.arguments)
    }


def has_data(x: Tensor) -> bool:
    """False for the wrappers by which `vmap` batches a tensor."""
    return bool(torch._C._has_storage(x))


def decompose(operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """`operator` in terms of simpler ones, or `NotImplemented`."""
    if operator in decomposition_table and not is_composite(operator):
        return decomposition_table[operator](*args, **kwargs)
    return operator.decompose(*args, **kwargs)


def is_composite(operator: Any) -> bool:
    """Whether torch itself defines it by other operators."""
    return bool(
        operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    )


def gradient(y: Tensor, x: Tensor, seed: Tensor, create_graph: bool) -> Tensor | None:
    """`torch.autograd.grad`, without its checks, which import SymPy at the first call."""
    run = getattr(torch.autograd.graph, "_engine_run_backward", None)
    if run is None:
        return torch.autograd.grad(y, x, seed, True, create_graph, allow_unused=True)[0]
    return run((y,), (seed,), True, create_graph, (x,), True, accumulate_grad=False)[0]


def leaves_of(outputs: Sequence[Tensor], known: Sequence[Tensor]) -> Iterator[Tensor]:
    """The leaves that the gradient of `outputs` reaches without passing through `known`."""
    seen, ids = {None, *(x.grad_fn for x in known)}, {id(x) for x in known}
    pending: list[Any] = []
    for output in outputs:
        if output.grad_fn is not None:
            pending.append((output.grad_fn, 0))
        elif output.requires_grad and id(output) not in ids:
            yield output
    while pending:
        if (node := pending.pop()[0]) not in seen:
            seen.add(node)
            if parents := node.next_functions:
                pending += parents
            elif hasattr(node, "variable") and id(node.variable) not in ids:
                yield node.variable


def dynamo_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def forward_mode_is_on() -> bool:
    return getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def transforms_are_active() -> bool:
    """Whether this runs inside a `torch.func` transform."""
    return bool(torch._C._are_functorch_transforms_active())


def unwrapped(x: Tensor) -> Tensor:
    """The tensor beneath the wrappers of `torch.func`, with every axis that `vmap` hides."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


@contextmanager
def compiling_up_to(variants: int) -> Iterator[None]:
    """`torch.compile` keeps so many variants of a function, and their graphs can be retained."""
    from torch._dynamo import config as dynamo
    from torch._functorch import config as functorch

    with dynamo.patch(cache_size_limit=variants), functorch.patch(donated_buffer=False):
        yield


def mark_undonated(result: Tensor, inputs: Sequence[Any]) -> None:
    """Let the graph of what was compiled under `compiling_up_to` be retained.

    Its list of donated buffers is None, which torch's backward pass takes for a full one.
    """
    pending, seen = [result.grad_fn], {getattr(x, "grad_fn", None) for x in inputs}
    while pending:
        if (node := pending.pop()) not in seen and node is not None:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            notes: Any = getattr(getattr(node, "_forward_cls", None), "metadata", None)
            if getattr(notes, "bw_donated_idxs", ()) is None:
                notes.bw_donated_idxs = []

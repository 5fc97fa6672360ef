"""The tensors that traced code computes with."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ... import torch_internals as internals
from .arguments import flatten, rebuild
from .layout import Shape, Storage
from .linear_algebra import determinant
from .moments import Moment

if TYPE_CHECKING:
    from .tracer import Tracer

_DETERMINANTS = (torch.det, torch.linalg.det, Tensor.det)
_OPAQUE = (
    *(Tensor.data_ptr, Tensor.numpy, Tensor.tolist, vars(Tensor.__base__)["data"].__set__),
    *(Tensor.register_hook, Tensor.retain_grad, Tensor.backward, torch.autograd.backward),
)
_MAKE_COMPLEX = (
    *(torch.complex, torch.polar, torch.view_as_complex),
    *(getattr(Tensor, name) for name in ("cfloat", "cdouble")),
)


class Symbolic(Tensor):
    """A tensor with a shape but no data. Its elements are nodes."""

    tracer: "Tracer"
    cells: Storage
    places: Any
    axis: int | None
    layout_key: tuple[Shape, Shape, int]
    # Whether it is, or views, a leaf that the code made, as by `y.detach().requires_grad_()`.
    is_cut: bool | None = None
    moment: Moment | None = None  # If it is a time, how it follows from those of the step.

    def parts(self) -> "tuple[Symbolic, ...]":
        """The real tensors that it consists of."""
        return (self,)

    def cuts_gradient(self) -> bool:
        return (self.requires_grad and self.grad_fn is None) if self.is_cut is None else self.is_cut

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        leaves = flatten((*args, kwargs) if kwargs else args, [])
        is_complex = func in _MAKE_COMPLEX
        with internals.plain_torch_functions():
            for x in leaves:
                if isinstance(x, Symbolic):
                    tracer = x.tracer
                    tracer.has_read_time |= x.moment is not None
                is_complex = is_complex or _is_complex(x)
            if func in _OPAQUE:
                tracer.refuse(f"it calls `{func.__name__}` on the state")
            if any(map(_is_negated, leaves)):
                # Torch would copy it below autograd, and the tracer would get no history.
                call = args, kwargs or {}
                plain = (x.resolve_neg() if _is_negated(x) else x for x in flatten(call, []))
                args, kwargs = rebuild(call, plain)
            if not (is_complex or func in _DETERMINANTS):
                return func(*args, **(kwargs or {}))
        return tracer.in_real_parts(func, args, kwargs or {}) if is_complex else determinant(*args)

    @classmethod
    def __torch_dispatch__(cls, *args: Any, **kwargs: Any) -> Any:
        raise RuntimeError(
            "A placeholder tensor from the compilation of an equation was kept and used later. "
            "Store no tensors from inside the equation, or pass options={'compile': False}."
        )

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"Symbolic(shape={tuple(self.shape)}, dtype={self.dtype})"


def _is_complex(leaf: Any) -> bool:
    dtype = leaf.dtype if isinstance(leaf, Tensor) else leaf
    return dtype.is_complex if isinstance(dtype, torch.dtype) else isinstance(leaf, complex)


def _is_negated(leaf: Any) -> bool:
    """Whether it is a view that is negated only when it is read, such as `z.conj().imag`."""
    return isinstance(leaf, Tensor) and leaf.is_neg()

"""The check of `y0`, and the mark of a failed path."""

from torch import Tensor

from ...errors import list_indices
from ...geometry.states import check_dtype


def check_state(y0: Tensor) -> None:
    check_dtype(y0, "y0")
    if y0.dim() < 2 or not y0.numel():
        cure = " For one point, use `y0.expand(batch, -1)`." * (y0.dim() == 1)
        raise ValueError(
            f"`y0` must have shape (batch, ...), with two or more dimensions, and must not be "
            f"empty, but has shape {tuple(y0.shape)}.{cure}"
        )
    if not is_finite(y0):
        rows = failed_paths(y0.flatten(1)).nonzero().flatten().tolist()
        raise ValueError(f"`y0` holds NaN or infinity, in rows {list_indices(rows)}.")


def is_finite(y: Tensor) -> bool:
    # The sum is several times quicker, and only overflow makes it wrong.
    return bool(y.detach().sum().isfinite()) or bool(y.isfinite().all())


def failed_paths(y: Tensor) -> Tensor:
    """A mask of shape (batch,). NaN or infinity in any coordinate marks a path."""
    return ~y.isfinite().all(1)

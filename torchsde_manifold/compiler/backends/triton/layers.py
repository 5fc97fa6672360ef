"""The layers of a network in Triton, as tiles of shape (BLOCK, padded width).

The padding may hold anything, NaN included. Whatever sums over a layer clears it first.
"""

from ...graph.nodes import CannotFuseError, Matrix, Node

# `tl.dot` needs 16 columns. Beyond 64, a layer's weights and its code outgrow a multiprocessor.
_NARROWEST, _WIDEST = 16, 64


def padded(width: int) -> int:
    return 1 if width == 1 else max(_NARROWEST, 1 << (width - 1).bit_length())


def require_fit(live: list[Node]) -> None:
    if (widest := max((node.width for node in live), default=0)) > _WIDEST:
        raise CannotFuseError(
            f"it has a layer of width {widest}, and on a GPU only those up to {_WIDEST} are fused"
        )


def packed(scalars: list[str], zero: str) -> str:
    """A layer of scalars of shape (BLOCK,). Joining them takes no arithmetic."""
    size = padded(len(scalars))

    def joined(names: list[str]) -> str:
        if len(names) == 1:
            return names[0]
        return f"tl.join({joined(names[::2])}, {joined(names[1::2])})"

    return f"tl.reshape({joined(scalars + [zero] * (size - len(scalars)))}, (BLOCK, {size}))"


def cleared(layer: str, width: int) -> str:
    return layer if padded(width) == width else f"tl.where({_row(width)} < {width}, {layer}, 0)"


def dense(node: Node, layer: str) -> str:
    """The product of a matrix among the weights with `layer`."""
    matrix, depth, width = node.args[0].payload, node.args[1].width, node.width
    strides = (width, 1) if node.payload else (1, depth)
    if width == 1 < depth:
        weights = _load(matrix, (1, depth), strides[::-1])
        return f"tl.sum({cleared(layer, depth)} * {weights}, 1)[:, None]"
    weights = _load(matrix, (depth, width), strides)
    return f"{layer} * {weights}" if depth == 1 else _dot(cleared(layer, depth), weights)


def add_outer(node: Node, left: str, right: str) -> str:
    """Add the sum of left ⊗ right over the block's paths to the totals."""
    offset, rows, columns = node.payload
    left, right = (f"tl.where(valid[:, None], {layer}, 0)" for layer in (left, right))
    if rows == 1 or columns == 1:
        rows, columns, product = 1, rows * columns, f"tl.sum({left} * {right}, 0)[None, :]"
    else:
        product = _dot(f"tl.trans({left})", right)
    places, mask = _places(offset, (rows, columns), (columns, 1))
    return f"add(sums + {places}, {product}, {mask})"


def _dot(left: str, right: str) -> str:
    # By default, Triton rounds the factors to TF32.
    return f'tl.dot({left}, {right}, input_precision="ieee", out_dtype=REAL)'


def _load(matrix: Matrix, shape: tuple[int, int], strides: tuple[int, ...]) -> str:
    places, mask = _places(matrix.offset, shape, strides)
    return f"read(table + {places}, {mask})"


def _places(offset: int, shape: tuple[int, int], strides: tuple[int, ...]) -> tuple[str, str]:
    """The offsets of a padded matrix's entries, and the mask of those that exist."""
    axes = f"tl.arange(0, {padded(shape[0])})[:, None]", _row(shape[1])
    masks = [f"({axis} < {n})" for axis, n in zip(axes, shape, strict=True) if padded(n) != n]
    places = f"({offset} + {axes[0]} * {strides[0]} + {axes[1]} * {strides[1]})"
    return places, " & ".join(masks) or "None"


def _row(width: int) -> str:
    return f"tl.arange(0, {padded(width)})[None, :]"

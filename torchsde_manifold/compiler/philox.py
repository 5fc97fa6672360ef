"""Standard normals from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11) and Box–Muller.

The key is the seed, and the counter is (path, path >> 32, step, channel // 4). Each normal pair
comes from two 32-bit uniforms, so no draw exceeds 6.76 in size, and float32 and float64 get the
same draws to rounding. Signs come from the bits of the blocks from 2³¹ on. The formulas serve both
torch tensors and the nodes of a fused kernel.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

WORD_MASK = 2**32 - 1
ROUNDS = 10
# Up to so many counters, the lower cost of a call makes NumPy quicker than torch.
_FEW_COUNTERS = 2**14
FIRST_BLOCK_OF_SIGNS, SIGNS_PER_BLOCK = 2**31, 128
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85


class Arithmetic(Protocol):
    """What the generator needs beyond `^`."""

    def wide_product(self, word: Any, factor: int) -> tuple[Any, Any]:
        """The high and low words of the product."""

    def uniform(self, word: Any) -> Any:
        """(word + ½) / 2³²."""

    def radius(self, uniform: Any) -> Any:
        """√(−2 ln u)."""

    def polar(self, radius: Any, turns: Any) -> tuple[Any, Any]:
        """`radius` times the cosine and the sine of 2π·turns."""


def round_keys(seed: int) -> list[int]:
    halves = seed & WORD_MASK, seed >> 32 & WORD_MASK
    return [(halves[i] + r * _KEY_STEPS[i]) & WORD_MASK for r in range(ROUNDS) for i in (0, 1)]


def philox(counter: Sequence[Any], keys: Sequence[Any], ops: Arithmetic) -> tuple[Any, ...]:
    a, b, c, d = counter
    for r in range(ROUNDS):
        high_a, low_a = ops.wide_product(a, _MULTIPLIERS[0])
        high_c, low_c = ops.wide_product(c, _MULTIPLIERS[1])
        a, b, c, d = high_c ^ b ^ keys[2 * r], low_c, high_a ^ d ^ keys[2 * r + 1], low_a
    return a, b, c, d


def four_normals(counter: Sequence[Any], keys: Sequence[Any], ops: Arithmetic) -> list[Any]:
    a, b, c, d = map(ops.uniform, philox(counter, keys, ops))
    return [*_box_muller(a, b, ops), *_box_muller(c, d, ops)]


def _box_muller(first: Any, second: Any, ops: Arithmetic) -> tuple[Any, Any]:
    return ops.polar(ops.radius(first), second)


def sign(word: Any, shift: Any, ops: Arithmetic) -> Any:
    """±1, from the top bit of `word`·`shift`, which is a power of two."""
    bit = ops.wide_product(ops.wide_product(word, shift)[1], 2)[0]
    return ops.uniform(bit) * 2.0**33 - 2


class TensorArithmetic:
    """Words are held in int64, whose products wrap around and keep all 64 bits."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype

    def wide_product(self, word: Tensor, factor: int) -> tuple[Tensor, Tensor]:
        product = word * factor
        return (product >> 32) & WORD_MASK, product & WORD_MASK

    def uniform(self, word: Tensor) -> Tensor:
        return word.to(self._dtype) * 2.0**-32 + 2.0**-33

    def radius(self, uniform: Tensor) -> Tensor:
        return (-2 * uniform.log()).sqrt()

    def polar(self, radius: Tensor, turns: Tensor) -> tuple[Tensor, Tensor]:
        angle = 2 * math.pi * turns
        return radius * angle.cos(), radius * angle.sin()


def normals(
    keys: Sequence[Any], paths: Tensor, steps: Tensor, channels: int, dtype: torch.dtype
) -> Tensor:
    """Shape (steps, paths, channels), for int64 vectors of path and step numbers."""
    ops, words = TensorArithmetic(dtype), _words(keys, paths, steps, 0, -(-channels // 4))
    # Each kind of word lies in one piece of memory, where the functions are vectorised.
    first, second = ops.uniform(words).unflatten(0, (2, 2)).unbind(1)
    pairs = torch.stack(_box_muller(first, second, ops), 1)
    return pairs.flatten(0, 1).movedim(0, -1).flatten(2)[:, :, :channels].contiguous()


def signs(
    keys: Sequence[Any], paths: Tensor, steps: Tensor, count: int, dtype: torch.dtype
) -> Tensor:
    """As `normals`. Sign j is bit j % 32, from the top, of word j // 32."""
    ops, places = TensorArithmetic(dtype), torch.arange(count, device=paths.device)
    words = _words(keys, paths, steps, FIRST_BLOCK_OF_SIGNS, -(-count // SIGNS_PER_BLOCK))
    words = words.movedim(0, -1).flatten(2)
    return sign(words.index_select(2, places // 32), 2 ** (places % 32), ops)


def _words(keys: Sequence[Any], paths: Tensor, steps: Tensor, first: int, count: int) -> Tensor:
    """Shape (4, steps, paths, count), for `count` blocks from the `first` on."""
    blocks = torch.arange(first, first + count, device=paths.device)
    few = (
        type(paths) is Tensor and paths.is_cpu and len(paths) * len(steps) * count <= _FEW_COUNTERS
    )
    numbers: list[Any] = [x.numpy() if few else x for x in (paths, steps, blocks)]
    path, step, block = numbers
    counter = path[:, None] & WORD_MASK, path[:, None] >> 32, step[:, None, None], block
    words = philox(counter, keys, TensorArithmetic(torch.int64))
    return torch.from_numpy(np.stack(words)) if few else torch.stack(words)

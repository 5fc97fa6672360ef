"""The copies to and from the memory of one path. This is Triton code, like `memory.py`.

All threads of a program share that memory. So each action ends at a barrier, after which the next
can read what any thread wrote. `operands` points to what `SiteTables.operands` describes.
"""

# mypy: disable-error-code="no-untyped-def"
# ruff: noqa: ANN001, ANN201

import triton
import triton.language as tl


@triton.jit
def copy(target, source, stride, size, SITES: tl.constexpr):
    first = 0
    while first < size:
        i = first + tl.arange(0, SITES)
        tl.store(target + i, tl.load(source + i.to(tl.int64) * stride, i < size), i < size)
        first += SITES
    tl.debug_barrier()


@triton.jit
def read_array(memory, operands, source, stride, SITES: tl.constexpr):
    copy(memory + tl.load(operands + 1), source, stride, tl.load(operands), SITES)


@triton.jit
def write_array(memory, operands, numbers, target, stride, SITES: tl.constexpr):
    size, source = tl.load(operands), memory + tl.load(operands + 1)
    sites = numbers + tl.load(operands + 2)
    first = 0
    while first < size:
        i = first + tl.arange(0, SITES)
        value = tl.load(source + tl.load(sites + i, i < size, 0))
        tl.store(target + i.to(tl.int64) * stride, value, i < size)
        first += SITES
    tl.debug_barrier()


@triton.jit
def use_tape(memory, operands, iteration, SWAPS: tl.constexpr, SITES: tl.constexpr):
    size, carried = tl.load(operands), memory + tl.load(operands + 1)
    taped = memory + tl.load(operands + 2) + iteration * size
    first = 0
    while first < size:
        i = first + tl.arange(0, SITES)
        value = tl.load(carried + i, i < size)
        if SWAPS:
            tl.store(carried + i, tl.load(taped + i, i < size), i < size)
        tl.store(taped + i, value, i < size)
        first += SITES
    tl.debug_barrier()


@triton.jit
def is_set(flag):
    """No thread goes on, and changes the flag, before all have read it."""
    value = tl.load(flag)
    tl.debug_barrier()
    return value != 0

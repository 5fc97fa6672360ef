"""Reading and writing memory in a kernel. This is Triton code, which needs Triton to be imported.

Each access sits in a loop that runs once, and that LLVM later removes. For an address that is not
the variable of a loop, Triton searches the whole kernel for related accesses, in a time that grows
as the square of its length. For SO(3), that took nine tenths of the build.
"""

# mypy: disable-error-code="no-untyped-def"
# ruff: noqa: ANN001, ANN201

import triton
import triton.language as tl


@triton.jit
def read(address, mask):
    value = tl.full(address.shape, 0, address.dtype.element_ty)
    turn = 0
    while turn < 1:
        value = tl.load(address) if mask is None else tl.load(address, mask, 0)
        address += 1
        turn += 1
    return value


@triton.jit
def write(address, value, mask):
    turn = 0
    while turn < 1:
        tl.store(address, value, mask)
        address += 1
        turn += 1


@triton.jit
def add(address, value, mask):
    turn = 0
    while turn < 1:
        tl.atomic_add(address, value, mask, sem="relaxed")
        address += 1
        turn += 1

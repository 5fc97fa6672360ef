"""What a Python function may read and write, as far as its bytecode tells."""

import dis
import sys
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

_LIBRARIES = {"torch", "torchsde", "torchsde_manifold", "numpy", *sys.stdlib_module_names}
_EDITING_CALLS = {
    *("append", "appendleft", "extend", "extendleft", "insert", "add", "update", "setdefault"),
    *("pop", "popleft", "popitem", "remove", "discard", "clear", "reverse", "rotate", "sort"),
    *("shuffle", "heappush", "heappop", "fill", "setattr", "delattr", "register_buffer"),
}


class Usage(NamedTuple):
    """
    Attributes:
        attributes: The attributes that it reads, and the strings that might name one.
        assigns: The attributes, globals and closure variables that it sets or deletes.
        edits: Whether it may change some container in place.
    """

    globals: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]
    assigns: frozenset[str]
    edits: bool


@lru_cache(maxsize=4096)
def usage(code: CodeType) -> Usage:
    instructions = list(dis.get_instructions(code))

    def operands(*names: str) -> frozenset[str]:
        found = (x.argval for x in instructions if x.opname in names)
        return frozenset(name for name in found if isinstance(name, str))

    stores = [f"{verb}_{x}" for verb in ("STORE", "DELETE") for x in ("ATTR", "GLOBAL", "DEREF")]
    edits = not _EDITING_CALLS.isdisjoint(code.co_names) or any(
        x.opname in ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE")
        or (x.opname == "BINARY_OP" and x.argrepr.endswith("="))
        for x in instructions
    )
    return Usage(
        operands("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL"),
        operands("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM", "LOAD_CONST"),
        operands("IMPORT_NAME"),
        operands(*stores) - set(code.co_cellvars),
        edits,
    )


def with_inner(code: CodeType) -> list[CodeType]:
    """`code`, and that of the functions and comprehensions inside it."""
    return [code, *(x for c in code.co_consts if isinstance(c, CodeType) for x in with_inner(c))]


def package(module: Any) -> str:
    return str(module).partition(".")[0]


def is_library(module: Any) -> bool:
    """Whether the module of this name is Python's own, or that of a package that we know."""
    return package(module) in _LIBRARIES


def is_installed(path: Any) -> bool:
    return "site-packages" in str(path) or "dist-packages" in str(path)

"""Keeps a trace from leaving marks on the user's objects, and refuses code that would."""

import operator
import sys
import threading
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import CannotFuseError
from .belongings import UNSET, Belongings, Holder
from .bytecode import is_installed, is_library, package, usage

_IRREVERSIBLE = "it reads from an iterator, a clock or a new random generator"


@contextmanager
def unchanged(*owners: Any) -> Iterator[None]:
    """Refuse code that changes what `owners` lead to, since a kernel would not repeat the change.

    What this thread changed is put back. Code that would use an iterator is stopped before it does.
    """
    belongings = Belongings(owners)
    has_company = _has_company(belongings.packages)
    forbidden = {holder for x in belongings.irreversible for holder in belongings.holders(x)}
    witness = _Witness(belongings.code, forbidden)
    try:
        with witness.watching(needed=has_company or bool(forbidden)):
            yield
    finally:
        reason = _put_back(belongings, witness if has_company else None)
    if reason := witness.refusal or reason:
        raise CannotFuseError(reason)


class _Witness:
    """Notes which functions this thread runs, and stops those that hold something `forbidden`."""

    def __init__(self, known: list[CodeType], forbidden: Collection[Holder]) -> None:
        self._known, self._forbidden = known, forbidden
        self._ran: dict[int, CodeType] = {}
        self.refusal = ""

    @contextmanager
    def watching(self, needed: bool) -> Iterator[None]:
        if None in self._forbidden:
            raise CannotFuseError(_IRREVERSIBLE)
        if not needed:
            yield
        elif sys.getprofile() is not None:  # A profiler has the place, so assume that all run.
            for code in self._known:
                self._note(code)
            yield
        else:
            sys.setprofile(self._on_event)
            try:
                yield
            finally:
                sys.setprofile(None)

    def may_assign(self, name: Any) -> bool:
        return any(name in usage(code).assigns for code in self._ran.values())

    def may_reach(self, holders: Collection[Holder]) -> bool:
        return any(_holds(code, holders) for code in self._ran.values())

    def may_edit(self, holders: Collection[Holder]) -> bool:
        return self.may_reach(holders) and any(usage(code).edits for code in self._ran.values())

    def may_set_any_attribute(self) -> bool:
        return any("setattr" in usage(code).globals for code in self._ran.values())

    def _on_event(self, frame: FrameType, event: str, _: Any) -> None:
        is_new = event == "call" and id(frame.f_code) not in self._ran
        if is_new and not is_library(frame.f_globals.get("__name__")):
            self._note(frame.f_code)

    def _note(self, code: CodeType) -> None:
        self._ran[id(code)] = code
        if _holds(code, self._forbidden):
            self.refusal = _IRREVERSIBLE
            raise CannotFuseError(self.refusal)


def _holds(code: CodeType, holders: Collection[Holder]) -> bool:
    return None in holders or code in holders or not usage(code).attributes.isdisjoint(holders)


def _has_company(packages: set[str]) -> bool:
    """Whether another thread may run the user's code. The helpers of Jupyter or tqdm do not."""
    if threading.active_count() == 1:
        return False
    for thread, top in sys._current_frames().items():
        scopes = [frame.f_globals for frame, _ in traceback.walk_stack(top)]
        authors = [x for x in scopes if not is_library(x.get("__name__"))]
        is_helper = authors and all(
            is_installed(x.get("__file__")) and package(x.get("__name__")) not in packages
            for x in authors
        )
        if thread != threading.get_ident() and not is_helper:
            return True
    return False


def _put_back(belongings: Belongings, witness: _Witness | None) -> str:
    """Undo the changes, but for those that `witness` rules out. Returns why not to fuse, if so."""
    reason = ""
    for owner, saved, read, write in belongings.variables:
        now = read(owner)
        if now.keys() == saved.keys() and all(map(operator.is_, now.values(), saved.values())):
            continue
        for name in saved | now:
            old, new = saved.get(name, UNSET), now.get(name, UNSET)
            if old is new:
                continue
            if not _is_renewed(old, new):
                reason = "it changes its own attributes or variables"
            if (
                witness is None
                or witness.may_assign(name)
                or witness.may_set_any_attribute()
                or (isinstance(owner, dict) and witness.may_edit(belongings.holders(owner)))
            ):
                write(owner, name, old)
    for owner, saved, read_all, write_all, is_random in belongings.contents:
        if not _same(saved, read_all(owner)):
            reason = "it draws random numbers" if is_random else "it changes a list or an array"
            holders = belongings.holders(owner)
            if witness is None or (witness.may_reach if is_random else witness.may_edit)(holders):
                write_all(owner, saved)
    return reason


def _is_renewed(old: Any, new: Any) -> bool:
    """Whether a variable got the same value again, as the weight does under `weight_norm`."""
    return type(old) in (int, float, str, Tensor) and _same(old, new)


def _same(old: Any, new: Any) -> bool:
    """Compares two saved states."""
    if type(old) is not type(new):
        return False
    if isinstance(old, list):
        return len(old) == len(new) and all(map(operator.is_, old, new))
    if isinstance(old, dict):
        return all(_same(old[key], new[key]) for key in old)
    if isinstance(old, Tensor):
        forms = [(x.dtype, x.device, x.layout) for x in (old, new)]
        return forms[0] == forms[1] and old.layout == torch.strided and torch.equal(old, new)
    return bool(np.array_equal(old, new) if isinstance(old, np.ndarray) else old == new)

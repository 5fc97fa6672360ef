"""The nested arguments of a call, as a flat list and back."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import torch

_CONTAINERS = (list, tuple, dict, slice)
_BY_VALUE = (tuple, str, Number, torch.dtype, torch.device, torch.layout, torch.memory_format)


def flatten(value: Any, leaves: list[Any]) -> list[Any]:
    """Each container adds a tuple that describes it, and then its items."""
    if isinstance(value, (list, tuple)):
        leaves.append((isinstance(value, list), len(value)))
    elif isinstance(value, dict):
        leaves.append(tuple(value))
        value = value.values()
    elif isinstance(value, slice):
        leaves.append((slice,))
        value = value.start, value.stop, value.step
    else:
        value = (value,)
    for item in value:
        if isinstance(item, _CONTAINERS):
            flatten(item, leaves)
        else:
            leaves.append(item)
    return leaves


def rebuild(model: Any, leaves: Iterator[Any]) -> Any:
    """`model` with other leaves, in the order of `flatten`."""
    leaf = next(leaves)
    if isinstance(model, (list, tuple)):
        items = [rebuild(item, leaves) for item in model]
        return items if isinstance(model, list) else tuple(items)
    if isinstance(model, dict):
        return {name: rebuild(item, leaves) for name, item in model.items()}
    if isinstance(model, slice):
        return slice(*(rebuild(item, leaves) for item in (model.start, model.stop, model.step)))
    return leaf


def is_plain(leaf: Any) -> bool:
    """Whether it is a value that cannot change, and so stands for any that equals it."""
    return leaf is None or leaf is Ellipsis or isinstance(leaf, _BY_VALUE)


def is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and is_plain(a) and a == b)

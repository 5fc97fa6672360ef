"""Lowering rules for functions with kinks, written so that their derivatives there are torch's.

Which side a comparison puts the kink on is therefore part of each formula.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..graph.nodes import F32, CannotFuseError, Node
from .pointwise import RULES, pointwise, rule
from .values import Block, Scope, Value

# From here on, softplus is the identity in float32, so that a threshold changes nothing.
_LINEAR_IN_SINGLE = 17


def _log_add_exp(x: Node, y: Node) -> Node:
    larger, smaller = (x < y).select(y, x), (x < y).select(x, y)
    both_infinite = abs(x).call("eq", math.inf) & x.call("eq", y)
    return both_infinite.select(x, larger + (smaller - larger).call("exp").call("log1p"))


def _x_log_y(x: Node, y: Node) -> Node:
    return (x.call("eq", 0) & ((y <= 0) | y.call("eq", math.inf))).select(0, x * y.call("log"))


def _shrink_backward(grad: Node, x: Node, level: Node) -> Node:
    return (abs(x) <= level).select(0, grad)


def _huber(x: Node, y: Node, delta: Node) -> Node:
    gap = x - y
    return (abs(gap) < delta).select(gap * gap / 2, delta * (abs(gap) - delta / 2))


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    "sigmoid": lambda x: x.call("sigmoid"),
    "sigmoid_backward": lambda grad, z: grad * (1 - z) * z,
    "tanh_backward": lambda grad, z: grad * (1 - z * z),
    "relu": lambda x: (x <= 0).select(0, x),
    "threshold_backward": lambda grad, x, level: (x <= level).select(0, grad),
    "hardtanh": lambda x, low=-1, high=1: (x <= low).select(low, (x >= high).select(high, x)),
    "hardsigmoid": lambda x: (x <= -3).select(0, (x >= 3).select(1, (x + 3) / 6)),
    "hardswish": lambda x: (x <= -3).select(x - x, (x >= 3).select(x, x * (x + 3) / 6)),
    "hardshrink": lambda x, level=0.5: (abs(x) <= level).select(0, x),
    "softshrink": lambda x, level=0.5: (abs(x) <= level).select(
        0, (x > 0).select(x - level, x + level)
    ),
    "hardshrink_backward": _shrink_backward,
    "softshrink_backward": _shrink_backward,
    "logaddexp": _log_add_exp,
    "xlogy": _x_log_y,
    "fmax": lambda x, y: ((x >= y) | y.call("ne", y)).select(x, y),
    "fmin": lambda x, y: ((x <= y) | y.call("ne", y)).select(x, y),
}


def _apply(name: str, scope: Scope, *operands: Any) -> Block:
    return pointwise(scope, _FUNCTIONS[name], *operands, name=name)


RULES.update({name: partial(_apply, name) for name in _FUNCTIONS})


@rule("softplus")
def _softplus(scope: Scope, x: Value, beta: float = 1, threshold: float = 20) -> Block:
    def value(a: Node, k: Node, level: Node) -> Node:
        smooth = (a * k).call("softplus") / k
        return smooth if _is_idle(threshold, a) else (a * k > level).select(a, smooth)

    return pointwise(scope, value, x, beta, threshold)


@rule("softplus_backward")
def _softplus_backward(scope: Scope, grad: Value, x: Value, beta: float, threshold: float) -> Block:
    def slope(g: Node, a: Node, k: Node, level: Node) -> Node:
        smooth = (a * k).call("sigmoid")
        if _is_idle(threshold, a):
            return g * smooth
        return g * (a * k > level).select(1, (a * k < level).select(smooth, a.graph.detach(smooth)))

    return pointwise(scope, slope, grad, x, beta, threshold)


def _is_idle(threshold: float, x: Node) -> bool:
    return x.kind == F32 and threshold >= _LINEAR_IN_SINGLE


@rule("log_sigmoid_forward")
def _log_sigmoid_forward(scope: Scope, x: Value) -> tuple[Block, Block]:
    value = pointwise(scope, lambda a: -(-a).call("softplus"), x)
    return value, value  # The second is a buffer for the backward pass, which ignores it here.


@rule("log_sigmoid_backward")
def _log_sigmoid_backward(scope: Scope, grad: Value, x: Value, buffer: Value) -> Block:
    return pointwise(scope, lambda g, a: g * (-a).call("sigmoid"), grad, x)


@rule("elu_backward")
def _elu_backward(
    scope: Scope, grad: Value, alpha: float, scale: float, rate: float, is_result: bool, x: Value
) -> Block:
    def slope(g: Node, a: Node, floor: Node, rising: Node, k: Node) -> Node:
        below = (a < 0).select(a, 0)
        curved = k * (below + floor) if is_result else k * floor * (below * k).call("exp")
        return g * (a > 0).select(rising, curved)

    return pointwise(scope, slope, grad, x, alpha * scale, scale, rate)


@rule("logit")
def _logit(scope: Scope, x: Value, eps: float | None = None) -> Block:
    x = x if eps is None else RULES["clamp"](scope, x, eps, 1 - eps)
    return pointwise(scope, lambda p: (p / (1 - p)).call("log"), x, name="logit")


def _loss(scaled: bool, scope: Scope, x: Value, y: Value, mode: int = 1, delta: float = 1) -> Block:
    if mode != 0 or delta <= 0:
        raise CannotFuseError("it couples paths, by reducing a loss")
    return pointwise(scope, lambda a, b, k: _huber(a, b, k) / (k if scaled else 1), x, y, delta)


def _loss_backward(
    scaled: bool, scope: Scope, grad: Value, x: Value, y: Value, mode: int, delta: float
) -> Block:
    def slope(g: Node, a: Node, b: Node, k: Node) -> Node:
        return g * _FUNCTIONS["hardtanh"](a - b, -k, k) / (k if scaled else 1)

    return pointwise(scope, slope, grad, x, y, delta)


for name, scaled in (("huber_loss", False), ("smooth_l1_loss", True)):
    RULES[name] = partial(_loss, scaled)
    RULES[f"{name}_backward"] = partial(_loss_backward, scaled)

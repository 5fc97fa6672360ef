"""The former private names, until their last callers have switched."""

from typing import Any

from . import built_in, constraint, inspection, level_set, manifold
from .states import Layout

old: Any = constraint


def _view(source: Any, y: Any) -> Any:
    if isinstance(source, level_set.LevelSet):
        return source
    return source._level_set(Layout.of(y), y.device)


class RealView(constraint.Constraint):
    def __init__(self, part: Any) -> None:
        super().__init__(part)

    def _level_set(self, layout: Layout, device: Any) -> Any:
        part: Any = self.fn
        return part._level_set(Layout((layout.size // 2,), True), device)


def _level_set(self: Any, layout: Layout, device: Any) -> Any:
    if hasattr(self, "_linearize"):
        return built_in.BuiltIn._level_set(self, layout, device)
    return level_set.LevelSet(self, layout)


def _evaluate(self: Any, y: Any, t: Any) -> Any:
    return (
        t
        if hasattr(self, "_linearize") and t is not None and t.dim()
        else _view(self, y).value(t, y)
    )


def _inspect(source: Any, y: Any, t: Any, span: Any) -> Any:
    source._interim = Layout.of(y), y.device
    return _new_inspect(_view(source, y), t, y, span)


def _init(self: Any, source: Any, *rest: Any) -> None:
    if isinstance(source, constraint.Constraint):
        outer = source
        view = source._level_set(*vars(source).pop("_interim", (Layout((2,)), "cpu")))
        source = view
        if not rest[0]:
            view.value = lambda t, y: _view(outer, y).value(t, y)
    _new_init(self, source, *rest)


old.RealView, old.first_order_distance = RealView, level_set.first_order_distance
old.linearize = lambda source, y, t: _view(source, y).linearize(t, y, level_set.RowPlan())
old.Constraint._evaluate, old.Constraint._level_set = _evaluate, _level_set
old.Constraint._approach = None
old.Constraint._gradient = lambda self, y: None
old.Constraint._choose_component = lambda self, y: y
_new_inspect, _new_init = inspection.inspect_level_set, manifold.Manifold.__init__
vars(inspection)["inspect_constraint"] = _inspect
for _name, _member in (("__init__", _init), ("constraint", property(lambda self: _Source(self)))):
    setattr(manifold.Manifold, _name, _member)


def _Source(self: Any) -> Any:
    source = self.level_set.source
    return RealView(source) if self.level_set.layout.is_complex else source

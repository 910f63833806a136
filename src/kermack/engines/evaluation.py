"""Emits the instructions that evaluate a node. `model/operations.py` is the reference."""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Callable

from kermack import lanes
from kermack.engines import series
from kermack.engines.layout import Layout, Site, View
from kermack.engines.plan import Field
from kermack.lanes import MASK, Bookmark, Value, lift, where
from kermack.model.nodes import Apply, Clock, Lookup, Node, Number, Uses

_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "neg": operator.neg,
    "pow": lanes.power,
    "lt": operator.lt,
    "le": operator.le,
    "eq": Value.equals,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "true": lambda: lift(True, MASK),
    "false": lambda: lift(False, MASK),
    "where": where,
    "otherwise": lambda a, b: where(a.equals(a), a, b),
    "min": lambda a, b: where(a.equals(a), lanes.minimum(a, b), a),
    "max": lambda a, b: where(a.equals(a), lanes.maximum(a, b), a),
    "abs": operator.abs,
    "floor": lanes.floor,
    "ceil": lanes.ceil,
    "round": lanes.rint,
    "sqrt": lanes.sqrt,
    "exp": lanes.exp,
    "log": lanes.log,
    "sin": lanes.sin,
    "cos": lanes.cos,
    "tanh": lanes.tanh,
}


def applied(node: Apply, arguments: list[Value]) -> Value:
    """A node's operation on the values of its arguments."""
    if node.operation in ("mul", "div"):
        (first, second), (a, b) = node.arguments, arguments
        result = a * b if node.operation == "mul" else a / b
        # 0 times anything is 0. It costs a comparison only where the other side may be infinite.
        safe = second.finite if node.operation == "mul" else _is_ordinary(second)
        if not safe and not _is_ordinary(first):
            result = where(a.equals(0), 0, result)
        if node.operation == "mul" and not first.finite and not _is_ordinary(second):
            result = where(b.equals(0), 0, result)
        return result
    exponent = node.arguments[1] if node.operation == "pow" else None
    if isinstance(exponent, Number) and exponent.value in (2, 3, 4):
        square = arguments[0] * arguments[0]
        return (
            square
            if exponent.value == 2
            else square * (arguments[0] if exponent.value == 3 else square)
        )
    return _OPERATIONS[node.operation](*arguments)


def _is_ordinary(node: Node) -> bool:
    return isinstance(node, Number) and node.finite and node.value != 0


class Evaluator(View):
    """What both layouts share.

    A uniform node is computed once, at the place where the view was taken, or ahead of the hot
    loop if nothing in that loop can change it.
    """

    def __init__(self, layout: Layout, now: Value | None) -> None:
        self.layout = layout
        self.here = Bookmark()
        self._now = now
        self._uniform: dict[Node, Value] = {}

    @abstractmethod
    def stored(self, node: Node, site: Site | None) -> Value:
        """A Read, a Table or a Total."""

    def uniform(self, node: Node) -> Value:
        if isinstance(node, Number):
            return lift(node.value)
        layout, known, place = self.layout, self._uniform, self.here
        if layout.before_loop and node.within(Uses.PARAMETERS | Uses.WINDOW):
            known, place = layout.invariants, layout.before_loop
        if node not in known:
            with place.insert():
                known[node] = self.compute(node, None)
        return known[node]

    def compute(self, node: Node, site: Site | None) -> Value:
        match node:
            case Apply():
                return applied(node, [self(x, site) for x in node.arguments])
            case Clock():
                return self._time(node.which)
            case Lookup(which="now"):
                return series.value_at(self.layout, node.series, self._time("now"))
            case Lookup():
                window = self._time("start"), self._time("end")
                return series.extreme(self.layout, node.series, node.which, *window)
        return self.stored(node, site)

    def _time(self, which: str) -> Value:
        if which == "now" and self._now is not None:
            return self._now
        field = {"now": Field.TIME, "start": Field.WINDOW_START, "end": Field.WINDOW_END}[which]
        return self.layout.fields[field].get()

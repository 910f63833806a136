"""The two data structures of the sparse engine, as they are emitted into a kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from kermack import lanes
from kermack.engines.layout import scratch
from kermack.engines.looped import Looped
from kermack.lanes import INDEX, WHOLE, Value, Variable, lift

_CACHED_LEVELS = 12  # the top of the tree, which every search keeps in the CPU's cache


class SumTree:
    """Node n is the sum of nodes 2n and 2n + 1. The root is node 1."""

    def __init__(self, layout: Looped, leaves: int) -> None:
        self.depth = max(1, (leaves - 1).bit_length())
        self.first_leaf = 1 << self.depth
        self.nodes = layout.buffer(scratch(2 * self.first_leaf).array)

    def rebuild(self) -> None:
        with lanes.counting(self.first_leaf - 1, 0, -1) as node:
            self.nodes.store(node, self.nodes.load(2 * node) + self.nodes.load(2 * node + 1))

    def update(self, leaf: Value, value: Value) -> None:
        node = leaf + self.first_leaf
        with lanes.if_any(self.nodes.load(node).differs(value)):
            for _ in range(self.depth):
                self.nodes.store(node, value)
                value, node = value + self.nodes.load(node ^ 1), node >> 1
            self.nodes.store(1, value)

    def find(self, point: Value) -> tuple[Value, Value]:
        """The leaf in whose share of the total a point lies, and how far into it."""
        node = lift(1, WHOLE)
        if self.depth % 2:
            node, point = _descend(node, point, [self.nodes.load(2)])
        for level in range(self.depth % 2, self.depth, 2):  # two at a time, with one wait for both
            if _CACHED_LEVELS <= level + 4 <= self.depth:  # all 16 places that it may lead to
                self.nodes.prefetch(16 * node)
                self.nodes.prefetch(16 * node + 8)
            left = self.nodes.load(2 * node)
            edges = [self.nodes.load(4 * node), left, left + self.nodes.load(4 * node + 2)]
            node, point = _descend(node, point, edges)
        return node - self.first_leaf, point


def _descend(node: Value, point: Value, edges: Sequence[Value]) -> tuple[Value, Value]:
    """The descendant between whose rising edges a point lies, and how far past the lower one."""
    node, lower = node * (len(edges) + 1), lift(0)
    for edge in edges:
        node, lower = node + (point >= edge).to(WHOLE), lanes.where(point >= edge, edge, lower)
    return node, point - lower


class Queue:
    """Each site is in it once at most."""

    def __init__(self, layout: Looped, size: int) -> None:
        self._sites = layout.buffer(scratch(size // 2 + 1).array).view(INDEX)
        self._waiting = layout.buffer(scratch(size // 64 + 1).array).view(WHOLE)  # a bit for each
        self._length = Variable(0, kind=WHOLE)

    def push(self, site: Value) -> None:
        word = self._waiting.load(site >> 6)
        self._waiting.store(site >> 6, word | (lift(1, WHOLE) << (site & 63)))
        self._sites.store(self._length.get(), site)
        self._length.add(~(word >> (site & 63)) & 1)

    @contextmanager
    def drain(self) -> Iterator[Value]:
        with lanes.counting(0, self._length.get()) as position:
            site = self._sites.load(position)
            self._waiting.store(site >> 6, 0)
            yield site
        self._length.set(0)

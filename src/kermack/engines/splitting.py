"""Splits a rate that is linear in white noise into its drift and its noisy part."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from kermack.model.network import Flow
from kermack.model.nodes import ZERO, Array, Node, Read, read
from kermack.model.rewrite import derivative, regrouped, with_constants


def along(node: Node, direction: Mapping[Array, Array]) -> Node:
    """The derivative as each array changes by its partner in `direction`."""

    def change(leaf: Node) -> Node:
        moves = isinstance(leaf, Read) and leaf.array in direction
        return read(direction[leaf.array], leaf.index) if moves else ZERO  # type: ignore[attr-defined]

    return derivative(node, change)


def drift(flow: Flow, white: Collection[Array]) -> Node:
    return flow.guarded(regrouped(with_constants(flow.rate, dict.fromkeys(white, 0))), counts=False)


def kick(flow: Flow, increments: Mapping[Array, Array]) -> Node:
    """How much the flow moves when each noise has the integral that its partner holds."""
    return flow.guarded(regrouped(along(flow.rate, increments)), counts=False)

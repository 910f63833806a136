"""The derivatives of all rates as sparse matrices, for models with many strata."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kermack.model.nodes import ONE, ZERO, Array, Floats, Node, Read, Total, Uses, index, read, walk
from kermack.model.numeric import evaluate
from kermack.model.rewrite import derivative, rewrite
from kermack.theory.vector_field import TRACE, VectorField, negligible


@dataclass(frozen=True)
class Gradients:
    """The matrix `direct @ expansion`, with a row for each rate and a column for each element.

    Between the two stand the elements and then the model's sums. Kept apart, they stay sparse
    even if every patch feels the sum over all.
    """

    direct: Any
    expansion: Any

    def along(self, direction: Floats) -> Floats:
        return np.asarray(self.direct @ (self.expansion @ direction))

    def weighted(self, weights: Floats) -> Floats:
        return np.asarray(self.expansion.T @ (self.direct.T @ weights))


def gradients(
    field: VectorField, arrays: tuple[Array, ...], state: Floats, time: float, trace: float = TRACE
) -> Gradients:
    """With respect to the elements of `arrays`. Each holds at least a `trace`."""
    from scipy import sparse

    values = field.at(state)
    values |= {x: values[x] + trace for x in arrays}
    firsts = dict(zip(arrays, np.cumsum([0, *(x.size for x in arrays)]).tolist(), strict=False))
    expansion = sparse.eye_array(sum(x.size for x in arrays), format="csr")
    sums: dict[Node, Node] = {}

    def partials(node: Node, sites: int) -> Any:
        return _partials(rewrite(node, sums.get), sites, firsts, values, time, expansion.shape[0])

    for node in walk(field.nodes):
        if isinstance(node, Total) and Uses.STATE in node.uses:
            starts, held = node.starts.elements, Array("sum", Uses.STATE, length=node.rows)
            terms = int(starts[-1])
            adding = sparse.csr_array(
                (np.ones(terms), np.arange(terms), starts), (node.rows, terms)
            )
            body = evaluate(rewrite(node.body, sums.get), values, time)
            values[held] = adding @ np.broadcast_to(body, terms)
            rows = adding @ partials(node.body, terms) @ expansion
            firsts[held], sums[node] = expansion.shape[0], read(held, index(node.index.elements))
            expansion = sparse.vstack([expansion, rows], format="csr")
    parts = [partials(node, flow.size) for node, flow in zip(field.nodes, field.flows, strict=True)]
    return Gradients(sparse.vstack(parts, format="csr"), expansion)


def _partials(
    root: Node,
    sites: int,
    firsts: Mapping[Array, int],
    values: Mapping[Array, Floats],
    time: float,
    width: int,
) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array((sites, width))
    for leaf in walk([root]):
        if isinstance(leaf, Read) and leaf.array in firsts:
            slope = derivative(root, lambda x, leaf=leaf: ONE if x is leaf else ZERO)  # type: ignore[misc]
            entries = np.broadcast_to(evaluate(slope, values, time), sites)
            rows = np.flatnonzero(~negligible(entries))
            columns = firsts[leaf.array] + leaf.index.over(sites)[rows]
            matrix = matrix + csr_array((entries[rows], (rows, columns)), matrix.shape)
    return matrix

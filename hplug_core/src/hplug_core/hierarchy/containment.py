"""Which node contains which, read from the summing matrix alone."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hplug_core.hierarchy.nodes import Matrix, canonical
from hplug_core.protocols import Indices


class Containment(NamedTuple):
    """How the nodes lie within each other."""

    total: int | None
    """The node that sums everything, if there is one."""
    parents: Matrix
    """(nodes, nodes): 1 where the column is a parent of the row."""
    depths: Indices
    """The length of each node's longest chain of parents."""
    partitions: Indices
    """0, or for the nodes of a later side-by-side partition, its number."""


def containment(summing: Matrix) -> Containment:
    """Order the nodes by inclusion. Of two with the same members, the earlier is the parent."""
    members, partition_of_part = _members(summing)
    sizes = np.diff(members.indptr)
    shared = (members @ members.T).tocoo()
    child, above = shared.coords
    inside = (shared.data == sizes[child]) & ((sizes[above] > sizes[child]) | (above < child))
    ancestors = sparse.csr_array(
        (np.ones(inside.sum()), (child[inside], above[inside])), shape=shared.shape
    )
    parents = _pattern(ancestors - ancestors @ ancestors)

    depths = np.zeros(len(sizes), np.intp)
    deeper = np.ones(len(sizes))
    while (deeper := np.sign(np.asarray(parents @ deeper))).any():
        depths[deeper > 0] += 1

    weighted = abs(abs(summing) - _pattern(abs(summing))).sum(axis=1) > 0
    whole = np.flatnonzero((sizes == members.shape[1]) & ~weighted)
    partitions = np.minimum.reduceat(partition_of_part[members.indices], members.indptr[:-1])
    return Containment(int(whole[0]) if len(whole) else None, parents, depths, partitions)


def _members(summing: Matrix) -> tuple[Matrix, Indices]:
    """Each node as a 0/1 row over parts, and the partition that each part belongs to.

    With no negative entry, the parts are the leaves. A row "whole - a - b" says that a, b and a
    remainder split that whole in another way. The remainder is then one more part, and a node
    that holds the whole holds all three.
    """
    added, taken = _pattern(summing), _pattern(-summing)
    signed = np.flatnonzero(np.diff(taken.indptr))
    if not len(signed):
        return added, np.zeros(summing.shape[1], np.intp)
    count, split = sparse.csgraph.connected_components(
        taken[signed] @ taken[signed].T, directed=False
    )
    within = sparse.csr_array(
        (np.ones(len(signed)), (signed, split)), shape=(summing.shape[0], count)
    )
    wholes = _pattern(within.T @ added)
    pieces = sparse.hstack([_pattern(within.T @ taken), sparse.eye_array(count)], format="csr")

    plain = added - _pattern(added.multiply(within @ wholes))
    holds = sparse.csr_array(plain @ wholes.T)
    holds.data = np.where(holds.data == wholes.sum(axis=1)[holds.indices], 1.0, 0.0)
    direct = sparse.hstack([plain - taken, sparse.csr_array(within.shape)], format="csr")
    partition_of_part = np.zeros(pieces.shape[1], np.intp)
    owner, part = pieces.tocoo().coords
    partition_of_part[part] = owner + 1
    return _pattern(direct + (holds + within) @ pieces), partition_of_part


def _pattern(matrix: Any) -> Matrix:
    """1 where the matrix is positive."""
    return canonical(matrix > 0)

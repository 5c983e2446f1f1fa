"""The hierarchy itself."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from hplug_core.errors import InputError, listing
from hplug_core.frames import Frame
from hplug_core.hierarchy.containment import Containment, containment
from hplug_core.hierarchy.labels import Shape, nodes_from_labels
from hplug_core.hierarchy.matrices import ID, nodes_from_constraints, nodes_from_summing
from hplug_core.hierarchy.nodes import Matrix, canonical
from hplug_core.protocols import Array

MOST_DENSE_CELLS = 500_000_000


@attrs.frozen(eq=False, repr=False)
class Hierarchy:
    """Nodes, each a fixed sum of the leaves. Arrays over nodes follow the order of `ids`.

    >>> hierarchy, membership = Hierarchy.from_labels({"region": ["North", "South", "North"]})
    >>> hierarchy.ids
    ('total', 'region=North', 'region=South')
    >>> hierarchy.bottom_up(np.array([[0.0, 2.0, 3.0]]))
    array([[5., 2., 3.]])
    """

    ids: tuple[str, ...]
    """Unique names, for display only."""
    levels: tuple[str, ...]
    """The name of each node's level."""
    labels: tuple[tuple[str, ...], ...]
    """Each node's identity within its level."""
    summing: Matrix = attrs.field(converter=canonical)
    """(nodes, leaves), with the leaves last: [A; I].

    Side-by-side partitions share no leaves. There the first group of each later partition is the
    total less that partition's other groups, so its row of A holds -1 as well as 1.
    """

    def __attrs_post_init__(self) -> None:
        if {len(self.ids), len(self.levels), len(self.labels)} != {self.size}:
            raise InputError("A hierarchy needs an id, a level and labels for each row of summing.")
        if len(set(self.ids)) < self.size:
            repeated = (id_ for id_, count in Counter(self.ids).items() if count > 1)
            raise InputError(f"A hierarchy's ids must be unique: {listing(repeated)}.")
        if (
            not 0 < self.leaves <= self.size
            or (self.summing[-self.leaves :] - sparse.eye_array(self.leaves)).count_nonzero()
        ):
            raise InputError(
                "summing must end with the leaves' own rows, in the order of its columns. "
                "Hierarchy.from_summing takes rows in any order."
            )

    def __repr__(self) -> str:
        levels = ", ".join(f"{name}: {count:,}" for name, count in Counter(self.levels).items())
        return f"<Hierarchy of {self.size:,} nodes ({levels})>"

    @classmethod
    def from_labels(
        cls,
        groups: Mapping[str, Sequence[str]],
        shape: Shape = "crossed",
        levels: Sequence[Sequence[str]] | None = None,
    ) -> tuple[Self, Matrix]:
        """Build from each segmentation's name and its label for every meter.

        Under the total, "crossed" has a level for every subset of the segmentations, "nested" for
        every prefix, and "side-by-side" for each alone. `levels` lists the combinations instead.
        Also returns the membership: (nodes, meters), 1 where the node holds the meter.
        """
        nodes, membership = nodes_from_labels(groups, shape, levels)
        return cls(*nodes), membership

    @classmethod
    def from_summing(
        cls,
        summing: Frame | sparse.sparray | sparse.spmatrix,
        tags: Mapping[str, Iterable[str]] | None = None,
        *,
        ids: Sequence[str] | None = None,
        leaves: Sequence[str] | None = None,
    ) -> Self:
        """Build from a summing matrix with a row per node and a column per leaf, in any order.

        A frame is hierarchicalforecast's ``S_df``. A sparse matrix needs `ids` for its rows, and
        `leaves` for its columns unless they are the last ids. `tags` lists each level's ids;
        without it, levels follow depth.
        """
        return cls(*nodes_from_summing(summing, tags, ids, leaves))

    @classmethod
    def from_constraints(
        cls,
        constraints: Frame | sparse.sparray | sparse.spmatrix,
        tags: Mapping[str, Iterable[str]] | None = None,
        *,
        ids: Sequence[str] | None = None,
    ) -> Self:
        """Build from a matrix K of any rank, with a column per node, such that K y = 0.

        A row usually has -1 at a parent and 1 at its children. A sparse matrix needs `ids` for
        its columns.
        """
        return cls(*nodes_from_constraints(constraints, tags, ids))

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.summing.shape[0]

    @property
    def leaves(self) -> int:
        """The number of leaves."""
        return self.summing.shape[1]

    @cached_property
    def constraints(self) -> Matrix:
        """[-I, A], of full rank: (nodes - leaves, nodes). Coherent values are its kernel."""
        sums = self.size - self.leaves
        return sparse.hstack([-sparse.eye_array(sums), self._sums], format="csr")

    @cached_property
    def _sums(self) -> Matrix:
        """A: the rows of `summing` above the leaves' own."""
        return self.summing[: -self.leaves]

    @property
    def total(self) -> int | None:
        """The position of the node that sums everything, if there is one."""
        return self._containment.total

    @property
    def parents(self) -> Matrix:
        """(nodes, nodes): row i has a 1 for each smallest node that contains node i.

        Of two nodes with the same members, the earlier is the parent of the later.
        """
        return self._containment.parents

    @cached_property
    def _containment(self) -> Containment:
        return containment(self.summing)

    def bottom_up(self, forecasts: Array) -> Array:
        """Keep the leaves and recompute the other nodes from them: (steps, nodes)."""
        leaves = forecasts[:, -self.leaves :]
        return np.hstack([np.asarray(self._sums @ leaves.T).T, leaves])

    def incoherence(self, values: Array) -> float:
        """The largest gap between a node and the sum of its leaves, over the largest value.

        `values` is (steps, nodes). A sum that involves a NaN is not counted.
        """
        gap = np.nanmax(np.abs(np.asarray(self.constraints @ values.T)), initial=0)
        return float(gap / np.nanmax(np.abs(values))) if gap else 0.0

    def to_frame(self) -> pd.DataFrame:
        """hierarchicalforecast's ``S_df``: ``unique_id``, then one column per leaf."""
        if self.size * self.leaves > MOST_DENSE_CELLS:
            raise InputError(
                f"A table of {self.size:,} nodes by {self.leaves:,} leaves is too large. "
                "Use the sparse Hierarchy.summing instead."
            )
        whole = np.isin(self.summing.data, (-1, 1)).all()
        cells = self.summing.astype(np.int8 if whole else np.float64).toarray()
        frame = pd.DataFrame(cells, columns=list(self.ids[-self.leaves :]), copy=False)
        frame.insert(0, ID, list(self.ids))
        return frame

    def tags(self) -> dict[str, NDArray[Any]]:
        """hierarchicalforecast's ``tags``: the ids of each level."""
        ids_by_level: dict[str, list[str]] = {}
        for level, id_ in zip(self.levels, self.ids, strict=True):
            ids_by_level.setdefault(level, []).append(id_)
        return {level: np.array(ids, dtype=object) for level, ids in ids_by_level.items()}

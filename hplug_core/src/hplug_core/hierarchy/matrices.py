"""Hierarchies from a given summing or constraint matrix, checked and put in order."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.frames import Frame, as_pandas, is_frame
from hplug_core.hierarchy.containment import containment
from hplug_core.hierarchy.elimination import kernel
from hplug_core.hierarchy.nodes import TOTAL, Matrix, Nodes, canonical, natural
from hplug_core.protocols import Array, Indices

Given: TypeAlias = "Frame | sparse.sparray | sparse.spmatrix"
Tags: TypeAlias = Mapping[str, Iterable[str]]

ID = "unique_id"
_CELLS_AT_ONCE = 4_000_000


def nodes_from_summing(
    given: Given, tags: Tags | None, ids: Sequence[str] | None, leaves: Sequence[str] | None
) -> Nodes:
    """See `Hierarchy.from_summing`."""
    subject = "The summing matrix"
    if isinstance(given, sparse.sparray | sparse.spmatrix):
        summing = canonical(given)
        rows = _names(ids, summing.shape[0], subject, "row", "ids")
        last = rows[len(rows) - summing.shape[1] :]
        columns = _names(
            last if leaves is None else leaves, summing.shape[1], subject, "column", "leaves"
        )
    else:
        given = _as_frame(given, subject)
        if ID in given.columns:
            given = given.set_index(ID)
        elif given.index.name is None and given.index.dtype.kind == "i":
            raise InputError(f'{subject} needs a column "{ID}" that names the node of each row.')
        rows = _names(given.index, len(given), subject, "row", "ids")
        columns = _names(given.columns, given.shape[1], subject, "column", "leaves")
        summing = _from_frame(given, subject)

    if (odd := ~np.isin(summing.data, (-1, 1))).any():
        row, column = (axis[odd.argmax()] for axis in summing.tocoo().coords)
        raise InputError(
            f'{subject} holds {_show(summing.data[odd][0])} in row "{rows[row]}", column '
            f'"{columns[column]}". Write 1 where the node holds the leaf and 0 elsewhere; '
            "weighted sums can be given as constraints."
        )
    if empty := _empty_rows(summing, rows):
        raise InputError(f"{subject} gives no leaf to {listing(empty)}. Remove such rows.")
    return _arrange(summing, rows, _leaf_rows(summing, rows, columns), tags)


def nodes_from_constraints(given: Given, tags: Tags | None, ids: Sequence[str] | None) -> Nodes:
    """See `Hierarchy.from_constraints`."""
    subject = "The constraint matrix"
    if isinstance(given, sparse.sparray | sparse.spmatrix):
        constraints = canonical(given)
        names = _names(ids, constraints.shape[1], subject, "column", "ids")
    else:
        given = _as_frame(given, subject)
        names = _names(given.columns, given.shape[1], subject, "column", "ids")
        constraints = _from_frame(given, subject)
    if (odd := ~np.isfinite(constraints.data)).any():
        row, column = (axis[odd.argmax()] for axis in constraints.tocoo().coords)
        raise InputError(
            f"{subject} holds {_show(constraints.data[odd][0])} in row {row + 1}, column "
            f'"{names[column]}". Write 0 for a node that is not in a constraint.'
        )

    # Where the choice of leaves is open, the order of the columns must not settle it.
    order = sorted(range(len(names)), key=lambda column: natural(names[column]))
    names = [names[column] for column in order]
    summing, leaf_rows = kernel(constraints[:, order].sorted_indices())
    if empty := _empty_rows(summing, names):
        raise InputError(
            f"{subject} can only hold when {listing(empty)} {'is' if len(empty) == 1 else 'are'} "
            "always 0. Look for a wrong sign or a missing child in its rows."
        )
    return _arrange(summing, names, leaf_rows, tags)


def _names(
    given: Iterable[object] | None, count: int, subject: str, axis: str, key: str
) -> list[str]:
    names = [] if given is None else [str(name) for name in given]
    if not count:
        raise InputError(f"{subject} has no {axis}s.")
    if len(names) != count:
        raise InputError(
            f"{subject} has {counted(count, axis)}, but {key} gives {counted(len(names), 'name')}."
        )
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"{subject} has more than one {axis} for {listing(repeated)}.")
    return names


def _as_frame(given: Frame, subject: str) -> pd.DataFrame:
    if not is_frame(given):
        raise InputError(f"{subject} must be a DataFrame or sparse, not {type(given).__name__}.")
    frame: pd.DataFrame = as_pandas(given)
    return frame


def _from_frame(frame: pd.DataFrame, subject: str) -> Matrix:
    """Convert a few columns at a time, since a frame may be sparse or of one byte a cell."""
    width = max(1, _CELLS_AT_ONCE // max(1, len(frame)))
    blocks = []
    for start in range(0, frame.shape[1], width):
        block = frame.iloc[:, start : start + width]
        try:
            blocks.append(sparse.csr_array(block.to_numpy(np.float64, na_value=np.nan)))
        except (TypeError, ValueError):
            text = block.select_dtypes(exclude=["number", "bool"]).columns
            raise InputError(
                f"{subject} must hold numbers, but there is text in {listing(text)}."
            ) from None
    return sparse.hstack(blocks, format="csr")


def _show(value: float) -> str:
    return "a blank" if np.isnan(value) else f"{value:g}"


def _empty_rows(summing: Matrix, ids: list[str]) -> list[str]:
    return [ids[row] for row in np.flatnonzero(np.diff(summing.indptr) == 0)]


def _leaf_rows(summing: Matrix, rows: list[str], columns: list[str]) -> Indices:
    position = {id_: row for row, id_ in enumerate(rows)}
    if absent := [leaf for leaf in columns if leaf not in position]:
        raise InputError(
            f"The summing matrix has a column but no row for {listing(absent)}. "
            "Each column is a leaf, and needs a row of the same name."
        )
    leaf_rows = np.array([position[leaf] for leaf in columns])
    wrong: Array = abs(summing[leaf_rows] - sparse.eye_array(len(columns))).sum(axis=1)
    if wrong.any():
        raise InputError(
            f"The summing matrix has a column for {listing(np.array(columns)[wrong > 0])}, so "
            "the row of that name must hold 1 in that column and 0 in the others."
        )
    return leaf_rows


def _arrange(summing: Matrix, ids: list[str], leaf_rows: Indices, tags: Tags | None) -> Nodes:
    """Sort the nodes by level and id, leaves last, whatever order they came in."""
    is_leaf = np.zeros(len(ids), bool)
    is_leaf[leaf_rows] = True
    order = np.array(sorted(range(len(ids)), key=lambda row: natural(ids[row])))
    order = order[np.argsort(is_leaf[order], kind="stable")]
    if tags is None:
        levels, ranks = _levels_by_depth(summing, order)
    else:
        levels, ranks = _levels_by_tag(tags, ids)
    order = order[np.lexsort((ranks[order], is_leaf[order]))]
    columns = np.argsort(np.argsort(order)[leaf_rows])
    return Nodes(
        ids=tuple(ids[row] for row in order),
        levels=tuple(levels[row] for row in order),
        labels=tuple((ids[row],) for row in order),
        summing=summing[order][:, columns],
    )


def _levels_by_depth(summing: Matrix, order: Indices) -> tuple[list[str], Indices]:
    """Each node's level, and that level's rank from the top."""
    total, parents, depths, partitions = containment(summing[order])
    childless = parents.sum(axis=0) == 0
    depths = np.where(childless, depths.max(), depths)
    levels = [""] * len(order)
    for position, row in enumerate(order):
        name = "leaves" if childless[position] else f"level {depths[position]}"
        side = f" of partition {partitions[position] + 1}" if partitions[position] else ""
        levels[row] = TOTAL if position == total else name + side
    return levels, (depths * (partitions.max() + 1) + partitions)[np.argsort(order)]


def _levels_by_tag(tags: Tags, ids: list[str]) -> tuple[list[str], Indices]:
    """Each node's level, and that level's rank from the top: levels of fewer nodes come first."""
    known = set(ids)
    level_of: dict[str, str] = {}
    for level, members in tags.items():
        for id_ in map(str, members):
            if id_ not in known:
                raise InputError(
                    f'tags["{level}"] lists "{id_}", which is not a node. {suggestion(id_, ids)}'
                )
            if level_of.setdefault(id_, level) != level:
                raise InputError(f'tags lists "{id_}" in both "{level_of[id_]}" and "{level}".')
    if untagged := [id_ for id_ in ids if id_ not in level_of]:
        raise InputError(f"tags gives no level to {listing(untagged)}. Add them, or omit tags.")
    sizes = Counter(level_of.values())
    rank = {level: position for position, level in enumerate(sorted(sizes, key=sizes.__getitem__))}
    levels = [level_of[id_] for id_ in ids]
    return levels, np.array([rank[level] for level in levels])

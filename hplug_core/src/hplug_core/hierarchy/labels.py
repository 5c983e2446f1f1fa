"""Hierarchies from one label per meter and segmentation."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from scipy import sparse

from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.hierarchy.nodes import TOTAL, Matrix, Nodes, natural

Shape: TypeAlias = Literal["crossed", "nested", "side-by-side"]

MOST_CROSSED = 8
"""Each crossed segmentation doubles the number of levels."""


class _Level(NamedTuple):
    """The nodes that one combination of segmentations makes."""

    name: str
    ids: list[str]
    labels: list[tuple[str, ...]]
    membership: Matrix
    """(nodes, meters)."""


def nodes_from_labels(
    groups: Mapping[str, Sequence[str]], shape: Shape, levels: Sequence[Sequence[str]] | None
) -> tuple[Nodes, Matrix]:
    """The nodes, and which meters each holds: (nodes, meters)."""
    meters = _count_meters(groups)
    combinations = _combinations(tuple(groups), shape, levels)
    used = {
        name: list(map(str, groups[name]))
        for name in groups
        if any(name in combination for combination in combinations)
    }
    built = [_level({name: used[name] for name in names}, meters) for names in combinations]
    if shape == "side-by-side":
        return _side_by_side(built)

    # The leaves come last. They are the finest level, if that tells all combinations apart.
    finest = max(reversed(range(len(built))), key=lambda position: len(built[position].ids))
    cells = set(zip(*used.values(), strict=True))
    built.append(
        built.pop(finest) if len(built[finest].ids) == len(cells) else _level(used, meters)
    )
    membership = sparse.vstack([level.membership for level in built], format="csr")
    leaves = built[-1].membership
    one_meter_per_leaf = leaves.indices[leaves.indptr[:-1]]
    return _gather(built, membership[:, one_meter_per_leaf]), membership


def _count_meters(groups: Mapping[str, Sequence[str]]) -> int:
    if not groups:
        raise InputError("A hierarchy needs at least one segmentation of the meters.")
    counts = {name: len(labels) for name, labels in groups.items()}
    if len(set(counts.values())) > 1:
        sizes = ", ".join(
            f'"{name}" has {counted(count, "label")}' for name, count in counts.items()
        )
        raise InputError(f"Each segmentation needs one label per meter, but {sizes}.")
    if not (meters := max(counts.values())):
        raise InputError("A hierarchy needs at least one meter.")
    return meters


def _combinations(
    names: tuple[str, ...], shape: Shape, levels: Sequence[Sequence[str]] | None
) -> list[tuple[str, ...]]:
    """The segmentations that each level combines, starting with none for the total."""
    if shape not in get_args(Shape):
        raise InputError(f'There is no shape "{shape}". {suggestion(shape, get_args(Shape))}')
    if levels is not None:
        if shape == "side-by-side":
            raise InputError('shape = "side-by-side" has one level per segmentation. Drop levels.')
        return _listed(names, levels)
    if shape == "side-by-side":
        return [(), *((name,) for name in names)]
    depths = range(len(names) + 1)
    if shape == "nested":
        return [names[:depth] for depth in depths]
    if len(names) > MOST_CROSSED:
        raise InputError(
            f"Crossing {len(names)} segmentations would make {2 ** len(names):,} levels. Cross at "
            f'most {MOST_CROSSED}, set shape = "nested", or list the levels that you need.'
        )
    return [subset for depth in depths for subset in itertools.combinations(names, depth)]


def _listed(names: tuple[str, ...], levels: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    combinations: dict[frozenset[str], tuple[str, ...]] = {frozenset(): ()}
    for level in levels:
        combination = (level,) if isinstance(level, str) else tuple(dict.fromkeys(level))
        for name in combination:
            if name not in names:
                raise InputError(
                    f'levels names "{name}", which is not a segmentation. {suggestion(name, names)}'
                )
        if combination and frozenset(combination) in combinations:
            raise InputError(f"levels lists [{listing(combination)}] twice. Remove one.")
        combinations[frozenset(combination)] = combination
    if len(combinations) == 1:
        raise InputError(f"levels names no segmentation. Choose from {listing(names, 12)}.")
    return list(combinations.values())


def _level(segmentations: Mapping[str, list[str]], meters: int) -> _Level:
    """A node for each combination of labels that occurs, in natural order."""
    if not segmentations:
        return _Level(TOTAL, [TOTAL], [()], sparse.csr_array(np.ones((1, meters))))
    of_meters = list(zip(*segmentations.values(), strict=True))
    labels = sorted(set(of_meters), key=lambda cell: tuple(map(natural, cell)))
    position = {cell: node for node, cell in enumerate(labels)}
    nodes = np.array([position[cell] for cell in of_meters])
    membership = sparse.csr_array((np.ones(meters), (nodes, np.arange(meters))))
    # An id that starts with a letter or a quote is never a formula to a spreadsheet.
    keys = [_shown(name, quote=name == TOTAL or not name[:1].isalpha()) for name in segmentations]
    ids = [
        "/".join(f"{key}={_shown(label)}" for key, label in zip(keys, cell, strict=True))
        for cell in labels
    ]
    return _Level("/".join(keys), ids, labels, membership)


def _shown(text: str, *, quote: bool = False) -> str:
    """Quote whatever could be mistaken for punctuation, so that no two nodes share an id."""
    plain = text and text == text.strip() and text.isprintable() and not set(text) & set('/="')
    return text if plain and not quote else json.dumps(text, ensure_ascii=False)


def _side_by_side(built: list[_Level]) -> tuple[Nodes, Matrix]:
    """The first group of each later partition is the total less the rest of that partition."""
    total, first, *others = built
    remainders = [_part(level, slice(1)) for level in others]
    free = [first, *(_part(level, slice(1, None)) for level in others)]
    owner = np.repeat(np.arange(len(free)), [len(level.ids) for level in free])
    # Row 0 is the total, which sums the first partition. Row k takes partition k's groups off it.
    is_taken_off = (owner == np.arange(len(free))[:, None]) & (owner > 0)
    sums = np.select([owner == 0, is_taken_off], [1.0, -1.0], default=0.0)
    summing = sparse.vstack([sparse.csr_array(sums), sparse.eye_array(len(owner))], format="csr")
    ordered = [total, *remainders, *free]
    membership = sparse.vstack([level.membership for level in ordered], format="csr")
    return _gather(ordered, summing), membership


def _part(level: _Level, rows: slice) -> _Level:
    return _Level(level.name, level.ids[rows], level.labels[rows], level.membership[rows])


def _gather(built: list[_Level], summing: Matrix) -> Nodes:
    return Nodes(
        ids=tuple(id_ for level in built for id_ in level.ids),
        levels=tuple(level.name for level in built for _ in level.ids),
        labels=tuple(label for level in built for label in level.labels),
        summing=summing,
    )

"""From meters to a hierarchy: by segmenting them, or from a matrix that the user gives."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core.engine.recipe import unique_names
from hplug_core.errors import InputError, PluginError, counted, listing, suggestion
from hplug_core.files import read_matrix
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.load.filling import Filling
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.sources import partition_rows
from hplug_core.plugins.component import Component
from hplug_core.protocols import Population, Segmenter
from hplug_core.runtime.progress import track
from hplug_core.study.tables import Structure


@attrs.frozen(eq=False)
class Grouping:
    """A hierarchy, and where the meters are in it."""

    hierarchy: Hierarchy
    membership: sparse.csr_array  # (nodes, meters)
    segments: pd.DataFrame
    """Each meter's label in each segmentation."""


Columns = dict[str, tuple[str, ...]]


def make_population(attributes: pd.DataFrame, source: Aligned, filling: Filling) -> Population:
    columns = {str(name): tuple(attributes[name].to_numpy(object)) for name in attributes}

    def by_partition(function: Callable[[Population], Any]) -> Iterator[Any]:
        sources = source.split()
        columns_by_partition = (
            {name: values[rows.start : rows.stop] for name, values in columns.items()}
            for rows in partition_rows(source.count)
        )
        call = partial(_on_partition, filling=filling)
        results = sources.map(call, columns_by_partition, sources.shared(function))
        return track(results, "Reading meters", len(sources.parts))

    return attrs.evolve(_population(source, columns, filling), map=by_partition)


def _population(source: Aligned, columns: Columns, filling: Filling) -> Population:
    load = partial(filling.load, source)
    return Population(
        meters=columns["meter"], attributes=columns, steps=filling.training, load=load
    )


def _on_partition(
    source: Aligned, columns: Columns, function: Callable[[Population], Any], filling: Filling
) -> Any:
    return function(_population(source, columns, filling))


def segment(component: Component[Segmenter], population: Population) -> list[str]:
    with component.blamed() as segmenter:
        labels = list(segmenter.segment(population))
    if len(labels) != len(population.meters) or pd.isna(np.array(labels, dtype=object)).any():
        raise PluginError(
            f"The {component.entry} must give one label, not NaN or None, to each of "
            f"{counted(len(population.meters), 'meter')}; it gave {len(labels):,}."
        )
    return [str(label) for label in labels]


def group_by_labels(
    meters: Sequence[str],
    segmenters: Sequence[Component[Segmenter]],
    labels: Sequence[list[str]],
    structure: Structure,
) -> Grouping:
    """With no segmentation, each meter is a leaf under the total."""
    names = unique_names(
        [str(segmenter.capabilities.name or segmenter.entry.name) for segmenter in segmenters]
    )
    groups = dict(zip(names, labels, strict=True)) or {"meter": list(meters)}
    shape = structure.shape or "crossed"
    hierarchy, membership = Hierarchy.from_labels(groups, shape=shape, levels=structure.levels)
    return Grouping(hierarchy, membership, pd.DataFrame(groups, pd.Index(meters, name="meter")))


def group_as_given(series: Sequence[str], structure: Structure) -> Grouping:
    """The load's series are nodes. A node with none of its own is summed from its leaves."""
    if structure.summing is not None:
        hierarchy = Hierarchy.from_summing(read_matrix(structure.summing), tags=structure.tags)
    else:
        hierarchy = Hierarchy.from_constraints(read_matrix(structure.constraints))
    nodes = pd.Index(hierarchy.ids).get_indexer(pd.Index(series))
    if unknown := [name for name, node in zip(series, nodes, strict=True) if node < 0]:
        raise InputError(
            f"The load has series that the hierarchy lacks: {listing(unknown)}. "
            f"{suggestion(unknown[0], hierarchy.ids)}"
        )
    entries: Any = (np.ones(len(series)), (nodes, np.arange(len(series))))
    given = sparse.csr_array(entries, shape=(hierarchy.size, len(series)))
    lacking = given.sum(axis=1) == 0
    first_leaf = hierarchy.size - hierarchy.leaves
    if absent := [hierarchy.ids[first_leaf + i] for i in np.flatnonzero(lacking[first_leaf:])]:
        raise InputError(f"The load has no series for the leaves {listing(absent)}.")
    summed = sparse.diags_array(lacking.astype(float)) @ hierarchy.summing @ given[first_leaf:]
    membership = sparse.csr_array(given + summed)
    return Grouping(hierarchy, membership, pd.DataFrame(index=pd.Index(series, name="meter")))

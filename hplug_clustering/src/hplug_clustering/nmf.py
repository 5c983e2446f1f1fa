"""Groups of meters with like habits, by non-negative matrix factorization and k-means."""

from collections.abc import Sequence

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from hplug_clustering.compression import compress
from hplug_clustering.factorization import factorize
from hplug_clustering.numbering import numbered
from hplug_core import Array, Population, notify

_RESOLUTION = 1e-5
"""Meters whose weights agree to this share of the largest are the same to k-means."""
_KMEANS_STARTS = 10


@attrs.frozen
class NMF:
    """Writes each meter's load, over its mean, as a mix of `rank` profiles; clusters the mixes.

    The load is factorized as W H, through a randomized compression that reads it twice, 500 meters
    at a time. Each column of W is divided by its sum, and its rows go to k-means. Negative readings
    count as 0. With too few distinct shapes for `rank` or `clusters`, it uses fewer and says so.
    """

    clusters: int = attrs.field(validator=attrs.validators.ge(1))
    rank: int = attrs.field(default=10, validator=attrs.validators.ge(1))
    seed: int = attrs.field(
        default=0, validator=[attrs.validators.ge(0), attrs.validators.lt(2**32)]
    )

    @property
    def name(self) -> str:
        return "nmf"

    def segment(self, population: Population) -> Sequence[str]:
        # Imported before the limit is set, which reaches only the libraries that are loaded.
        from sklearn.cluster import KMeans

        # Threads change the order of sums, and a last digit can move a meter to another cluster.
        with threadpool_limits(1):
            mixes = self._mixes(population)
            distinct, shape_of_meter = np.unique(
                np.round(mixes / _RESOLUTION), axis=0, return_inverse=True
            )
            if len(distinct) < self.clusters:
                notify(
                    f'"nmf" makes {len(distinct):,} of the {self.clusters:,} clusters asked for, '
                    "since no more meters differ in the shape of their load."
                )
            if len(distinct) <= self.clusters:
                return numbered(shape_of_meter.ravel())
            kmeans = KMeans(self.clusters, n_init=_KMEANS_STARTS, random_state=self.seed)
            return numbered(kmeans.fit_predict(mixes))

    def _mixes(self, population: Population) -> Array:
        """W with each column divided by its sum, and scaled to at most 1: (meters, rank)."""
        load = compress(population, self.rank, self.seed)
        rank = min(self.rank, len(load.strengths))
        if rank < self.rank:
            notify(
                f'"nmf" uses rank {rank}, not {self.rank}: the load has no more distinct shapes.'
            )
        if not rank:
            return np.zeros((len(population.meters), 1))
        weights, _ = factorize(load, rank)
        sums = weights.sum(axis=0)
        mixes: Array = weights / np.where(sums > 0, sums, 1)
        if mixes.any():
            mixes /= mixes.max()
        return mixes

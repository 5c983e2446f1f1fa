"""The part of reconciliation in which what is fresh corrects what is late.

A lane's forecast knows every series up to the cutoff of the latest to arrive. The forecasts from
the early feeds differ from it by their *news*. The news is spread over the hierarchy by the errors'
covariance, and each node's error is regressed on it, apart for each range of leads.
"""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.stage import News, Stretch
from hplug_core.protocols import Array, Indices

LEAD_RANGES = 7
"""Of 1, 2 to 3, 4 to 7 steps and so on, counted from the freshest cutoff."""
MEMORY_DAYS = 120
PRIOR_ROWS = 5
"""How many rows the weights that are assumed at first count for."""
LEAST_TRUST = 0.9
"""A row whose early feeds were later than this allows is not learned from."""


@attrs.define(eq=False)
class Conditioning:
    """Each node's regression of its error on the news, and the rows that wait out the delay."""

    products: Array
    """(lead ranges, nodes, terms + 1, terms + 1): the fading sums of the products of the terms
    and the error, which comes last."""
    counts: Array  # (lead ranges, nodes)
    waiting: Array  # (rows, nodes, terms + 1), NaN where there is nothing to learn
    waiting_ranges: Indices

    @classmethod
    def start(cls, news: News, forecast: Array, y: Array, rows_per_day: int) -> tuple[Self, Array]:
        """Learn from the training rows, and give their `forecast` as it would be corrected."""
        terms, ranges = _terms(news, forecast), _ranges(news)
        samples = _samples(news, terms, y - forecast)
        nodes, width = samples.shape[1:]
        stage = cls(
            products=np.zeros((LEAD_RANGES, nodes, width, width)),
            counts=np.zeros((LEAD_RANGES, nodes)),
            waiting=samples[:0].copy(),
            waiting_ranges=ranges[:0].copy(),
        )
        ages = np.arange(len(y))[::-1, None]
        weights = np.where(np.isnan(samples[:, :, -1]), 0, _fading(rows_per_day) ** ages)
        samples, corrected = np.nan_to_num(samples), forecast.copy()
        for number in range(LEAD_RANGES):
            rows = ranges == number
            some = samples[rows]
            stage.products[number] = np.einsum("rn,rni,rnj->nij", weights[rows], some, some)
            stage.counts[number] = weights[rows].sum(axis=0)
            corrected[rows] += (terms[rows] * stage._weights(number, news)).sum(axis=2)
        return stage, corrected

    def correct(self, inputs: Stretch, forecast: Array) -> tuple[Array, Array | None]:
        """The forecast, which still adds up; and how much wider a late feed makes its intervals."""
        if inputs.news is None:
            return forecast, None
        news, delay, fading = inputs.news, inputs.lane.delay, _fading(inputs.lane.per_day)
        terms, first_new = _terms(news, forecast), len(self.waiting)
        samples = np.concatenate([self.waiting, _samples(news, terms, inputs.observed - forecast)])
        ranges = np.concatenate([self.waiting_ranges, _ranges(news)])
        corrections, variances = np.zeros(forecast.shape), np.ones(forecast.shape)
        for row, number in enumerate(ranges[first_new:].tolist()):
            if (due := first_new + row - delay) >= 0 and ranges[due] >= 0:
                self._learn(ranges[due], samples[due], fading)
            if number >= 0:
                weights = self._weights(number, news)
                corrections[row] = (terms[row] * weights).sum(axis=1)
                if (news.trust[row] < 1).any():
                    variances[row] = self._inflation(number, weights, news.trust[row])
        self.waiting, self.waiting_ranges = samples[-delay:].copy(), ranges[-delay:].copy()
        return forecast + news.coherent(corrections), np.sqrt(variances * news.inflation)

    def _learn(self, number: int, sample: Array, fading: float) -> None:
        self.products *= fading
        self.counts *= fading
        seen = ~np.isnan(sample[:, -1])
        sample = np.where(seen[:, None], sample, 0)
        self.products[number] += sample[:, :, None] * sample[:, None, :]
        self.counts[number] += seen

    def _weights(self, number: int, news: News) -> Array:
        """A ridge, (nodes, terms). With no data, a node takes its share of the freshest news."""
        gram, moments = self.products[number, :, :-1, :-1], self.products[number, :, :-1, -1]
        squares = np.diagonal(gram, axis1=1, axis2=2)
        penalty = (
            np.where(squares > 0, squares, 1) * PRIOR_ROWS / (self.counts[number, :, None] + 1)
        )
        prior = np.zeros(moments.shape)
        prior[:, 0] = news.shares[0]
        matrix = gram + penalty[:, :, None] * np.eye(gram.shape[1])
        return np.asarray(np.linalg.solve(matrix, (moments + penalty * prior)[:, :, None])[:, :, 0])

    def _inflation(self, number: int, weights: Array, trust: Array) -> Array:
        """The variance of the error when some of the news is lacking, over the usual one."""
        products = self.products[number]
        gram, moments, squares = products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]
        explained = 2 * weights * moments - weights * np.einsum("nij,nj->ni", gram, weights)
        usual = squares - explained.sum(axis=1)
        lost = (explained * np.tile(1 - trust.T, 2)).sum(axis=1).clip(0)
        return np.asarray(1 + np.divide(lost, usual, out=np.zeros(len(lost)), where=usual > 0))


def _terms(news: News, forecast: Array) -> Array:
    """(rows, nodes, terms): each early feed's news of the node, and then its news of all nodes."""
    gaps = np.nan_to_num(news.forecasts - forecast[:, None]) * news.trust
    of_node, of_all = [], []
    for gap, shares, spread in zip(gaps.swapaxes(0, 1), news.shares, news.spread, strict=True):
        of_node.append(spread(gap))
        of_all.append(np.broadcast_to((gap * shares).sum(axis=1, keepdims=True), gap.shape))
    return np.stack([*of_node, *of_all], axis=2)


def _samples(news: News, terms: Array, errors: Array) -> Array:
    errors = np.where(news.trust.min(axis=1) >= LEAST_TRUST, errors, np.nan)
    return np.concatenate([terms, errors[:, :, None]], axis=2)


def _ranges(news: News) -> Indices:
    """Each row's range of leads, or -1 if the freshest series already know its step."""
    return np.asarray(np.minimum(np.frexp(news.leads.clip(0))[1], LEAD_RANGES) - 1, dtype=np.intp)


def _fading(rows_per_day: int) -> float:
    return 1 - 1 / (MEMORY_DAYS * max(rows_per_day, 1))

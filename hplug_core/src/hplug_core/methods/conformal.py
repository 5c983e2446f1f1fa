"""Online conformal intervals and quantiles around the final forecast.

A bound lies ``multiple * spread`` from the forecast. The spread follows the recent absolute errors
at that time of day. The multiple, one for each side, level and node, rises after a miss and falls
otherwise, which drives the rate of misses to its target: the quantile tracking of Angelopoulos,
Candès and Tibshirani (2023), "Conformal PID control for time series prediction", on a log scale.

A quantile's multiple moves by addition instead, so that it can take either sign: the median of a
home's load lies under its mean. It has a part that all leads share, and one for each lead.

The spread is never under 1% of the node's usual error, so a load that varies always has an interval
with width. After a long gap it starts from the errors before the gap. Only a node in which no meter
counts has the interval [0, 0].
"""

from collections.abc import Sequence
from functools import cache

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.levels import bound_shares, gaussian, in_order, places_among, strides
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted, Indices
from hplug_core.rows import ROUNDING, Row, Training
from hplug_core.time.duration import WEEK

START_DAYS = 56
"""It starts from the errors of this many days at the end of training."""
SLOW_DAYS, FAST_DAYS = 14, 2
"""The memories of the spread, and of the factor that widens it in a rough spell."""
RATE = 0.08
"""A day's step in the logarithm of a bound's multiple, per standard deviation of the misses."""
QUANTILE_RATES = (0.06, 0.04)
"""The same for a quantile's shared part, and for each lead's own. Faster ones would chase each
spell of errors after it has passed. Slower ones would leave the hit rates off their levels."""
LEEWAY = (0.2, 10.0)
"""How far a multiple may stray from its Gaussian value, so that it can always come back."""
DOUBTED_START, DOUBTED_RATE = 0.2, 0.5
"""How much wider the bounds start, and how much faster they move, at a doubt of 1."""
MOST_DAYS_UNHEARD = 3
"""A multiple goes on moving for a whole delay before it hears that it has moved enough. Within one
delay it moves no further than it would in this many days at the full rates, or it would swing."""
LEAST_ROWS = 200
"""With fewer training errors, the multiples start at their Gaussian values."""
LEAST_SPREAD = 0.01
"""As a share of the node's usual error. A spell with no error does not close its interval."""
_SIDES = np.array([-1.0, 1.0])[:, None, None]
"""Turns an error into how far it lies below the forecast, and above it."""


@attrs.frozen
class Conformal:
    """Tracks each bound and quantile as a multiple of the recent errors at that time of day.

    The state has:

    spread (slots, nodes), trend (2, nodes)
        the mean absolute error by slot; and over all slots, with a fast and a slow memory
    least_share, usual (nodes,)
        no spread is under this share of the mean absolute error, in training or of late
    multiples (2, intervals, nodes), shared (quantiles, nodes), by_slot (slots, quantiles, nodes)
        the multiples of the bounds below and above, and the two parts of the quantiles'
    doubt
        the share of a year that training lacked. Models that have not met every season err more
        than they did in training, and in spells, so the spread then follows a rough spell in full
    pace
        the share of their rates at which the multiples move, which is less the longer the delay
    quantile_rates
        `QUANTILE_RATES`, or the faster ones that an older state was fitted with
    issued, handed
        the margins, spread and quantiles' multiples of each row that waits to be learned, and
        how many of those rows have been predicted
    """

    def start(
        self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array, levels: Array
    ) -> Fitted:
        return {"levels": levels, "issued": [], "handed": 0}

    def prepare(self, state: Fitted, training: Training) -> None:
        errors, slots, steps_ahead = _latest_errors(training)
        spread, overall = starting_spread(training)
        scaled = errors / np.where(spread > 0, spread, np.nan)[slots]
        years = len(training.rows.past["errors"]) * training.step_seconds / (52 * WEEK)
        doubt = max(1 - years, 0.0)
        neighbours, per_day = _neighbours(slots, len(spread), steps_ahead, training.scheduled)
        state.update(
            intervals=list(training.intervals),
            quantiles=list(training.quantiles),
            spread=spread,
            least_share=LEAST_SPREAD,
            usual=overall.copy(),
            trend=np.tile(overall, (2, 1)),
            multiples=_first_multiples(training.intervals, scaled) * (1 + DOUBTED_START * doubt),
            shared=_first_quantiles(training.quantiles, scaled),
            by_slot=np.zeros((len(spread), len(training.quantiles), len(overall))),
            neighbours=neighbours,
            per_day=per_day,
            doubt=doubt,
            pace=_pace(training),
            quantile_rates=list(QUANTILE_RATES),
        )

    def predict(self, state: Fitted, row: Row) -> Array:
        if state["handed"] == len(state["issued"]):
            state["issued"].append(_issue(state, row.slot % len(state["spread"])))
        margins, spread, multiples = state["issued"][state["handed"]]
        state["handed"] += 1
        offsets = (margins * _SIDES).swapaxes(0, 1).reshape(-1, len(spread))
        if state["quantiles"]:
            shares = bound_shares(state["intervals"])
            ordered = in_order(
                (multiples * spread)[None], state["quantiles"], offsets[None], shares
            )
            offsets = np.vstack([offsets, ordered[0]])
        wanted = _places(tuple(state["levels"]), *_asked(state))
        return np.asarray((row.forecast + offsets[wanted]).T)

    def spread(self, state: Fitted, row: Row) -> Array:
        return np.asarray(state["issued"][state["handed"] - 1][1])

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        margins, spread, multiples = state["issued"].pop(0)
        state["handed"] -= 1
        error, seen = y - row.forecast, ~np.isnan(y)
        slot, per_day, trend = row.slot % len(state["spread"]), state["per_day"], state["trend"]

        (intervals, quantiles), pace = _asked(state), state["pace"]
        after_miss, after_hit, least, most = _moves(intervals, per_day / pace, state["doubt"])
        factor = np.where(error * _SIDES > margins, after_miss, after_hit)
        moved = state["multiples"] * np.where(seen & (trend[1] > 0), factor, 1)
        state["multiples"] = np.minimum(np.maximum(moved, least), most)
        if quantiles:
            shares, stride = _strides(quantiles)
            surprise = np.where(error <= multiples * spread, shares - 1, shares)
            step = np.where(seen & (spread > 0), surprise * stride * pace, 0)
            shared_rate, lead_rate = state["quantile_rates"]
            state["shared"] = state["shared"] + shared_rate / per_day * step
            state["by_slot"][slot] += lead_rate * step

        size, at_slot = np.abs(error), state["spread"][slot]
        np.add(at_slot, (size - at_slot) / SLOW_DAYS, out=at_slot, where=seen)
        memory = [[per_day * FAST_DAYS], [per_day * SLOW_DAYS]]
        np.add(trend, (size - trend) / memory, out=trend, where=seen)


def starting_spread(training: Training) -> tuple[Array, Array]:
    """The mean absolute error by slot and node; and by node, which stands in for an unseen slot.

    A node with few errors at the end of training, as after a long gap, takes all that it has. One
    with none at all takes its load's distance from its mean.
    """
    errors, slots, _steps_ahead = _latest_errors(training)
    count = training.day if training.rows_per_day else 1
    by_slot, overall = _mean_sizes(errors, slots, count)
    rounding = ROUNDING * np.abs(training.rows.forecast).max(axis=0, initial=0)
    recent = (np.abs(errors) > rounding).sum(axis=0)
    nodes = np.flatnonzero(recent < max(7 * training.rows_per_day, 1))
    y = training.y[:, nodes]
    errors = y - training.rows.forecast[:, nodes]
    is_error = np.abs(errors) > rounding[nodes]
    deviations = y - pd.DataFrame(y).mean().to_numpy()
    errors = np.where(is_error.any(axis=0), np.where(is_error, errors, np.nan), deviations)
    few = 2 * recent[nodes] <= is_error.sum(axis=0)
    sizes = _mean_sizes(errors[:, few], training.rows.slots % count, count)
    by_slot[:, nodes[few]], overall[nodes[few]] = sizes
    return by_slot, overall


def _pace(training: Training) -> float:
    """Errors made further ahead come in longer spells, so each day of them tells less.

    Steps longer than a day count as days, as they do in the rates.
    """
    days = training.short_lag / training.day
    return float(min(days**-0.5, MOST_DAYS_UNHEARD / days))


def _mean_sizes(errors: Array, slots: Indices, count: int) -> tuple[Array, Array]:
    sizes = pd.DataFrame(np.abs(errors))
    overall = sizes.mean().fillna(0).to_numpy(np.float64, copy=True)
    by_slot = sizes.groupby(slots).mean().reindex(range(count)).to_numpy(np.float64)
    return np.where(np.isnan(by_slot), overall, by_slot).copy(order="C"), overall


def _latest_errors(training: Training) -> tuple[Array, Indices, Indices]:
    """Those that it starts from, with each row's slot and its steps ahead."""
    first = np.searchsorted(training.rows.targets, -max(START_DAYS * training.day, 400))
    rows = training.rows[first:]
    slots = rows.slots if training.rows_per_day else np.zeros_like(rows.slots)
    return training.y[first:] - rows.forecast, slots, rows.steps_ahead


def _issue(state: Fitted, slot: int) -> list[Array]:
    """A row's margins, (2, intervals, nodes), its spread, and its quantiles' multiples."""
    before, after = state["spread"][state["neighbours"][slot]]
    fast, slow = state["trend"]
    roughness = np.sqrt(np.divide(fast, slow, out=np.ones(slow.shape), where=slow > 0))
    roughness *= np.maximum(roughness, 1) ** state["doubt"]
    # The mean with its neighbours is steadier than a slot's own spread.
    spread = (before + state["spread"][slot] + after) / 3 * roughness
    spread = np.maximum(spread, state["least_share"] * np.maximum(state["usual"], slow))
    # A higher level is never the narrower.
    margins = np.maximum.accumulate(state["multiples"], axis=1) * spread
    return [margins, spread, state["shared"] + state["by_slot"][slot]]


def _first_multiples(intervals: tuple[float, ...], scaled: Array) -> Array:
    """The quantiles of errors over spreads, within twice the Gaussian ones."""
    tails = bound_shares(intervals)[::2]
    usual = gaussian(1 - tails)[:, None]
    fallback = np.tile(usual, (2, 1, scaled.shape[1]))
    if len(scaled) < LEAST_ROWS or not intervals:
        return fallback
    quantiles = pd.DataFrame(scaled).quantile([*tails, *(1 - tails)]).to_numpy()
    measured = quantiles.reshape(fallback.shape) * _SIDES
    return np.where(np.isnan(measured), fallback, measured.clip(usual / 2, usual * 2))


def _first_quantiles(quantiles: tuple[float, ...], scaled: Array) -> Array:
    usual = np.tile(gaussian(np.array(quantiles))[:, None], scaled.shape[1])
    if not quantiles:
        return usual
    frame = pd.DataFrame(scaled)
    enough = frame.count().to_numpy() >= LEAST_ROWS
    return np.where(enough, frame.quantile(list(quantiles)).to_numpy(), usual)


def _neighbours(
    slots: Indices, count: int, steps_ahead: Indices, scheduled: bool
) -> tuple[Indices, int]:
    """Each slot's two neighbours, or itself where the lead jumps; and how many slots have rows."""
    itself = np.arange(count)[:, None]
    adjacent = (itself + np.array([-1, 1])) % count
    if not scheduled:
        return adjacent, count
    lead = pd.Series(steps_ahead).groupby(slots).median().reindex(range(count)).to_numpy()
    neighbours = np.where(np.abs(lead[adjacent] - lead[itself]) <= 1, adjacent, itself)
    return neighbours, max(int(np.count_nonzero(~np.isnan(lead))), 1)


def _asked(state: Fitted) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return tuple(state["intervals"]), tuple(state["quantiles"])


@cache
def _places(
    levels: tuple[float, ...], intervals: tuple[float, ...], quantiles: tuple[float, ...]
) -> Indices:
    """Where each level lies among the bounds, followed by the quantiles."""
    return places_among(np.r_[bound_shares(intervals), quantiles], levels)


@cache
def _moves(intervals: tuple[float, ...], per_day: float, doubt: float) -> tuple[Array, ...]:
    """(intervals, 1) each: a multiple's factor after a miss and after a hit, and its limits."""
    tails = bound_shares(intervals)[::2]
    usual, tails = gaussian(1 - tails)[:, None], tails[:, None]
    rate = RATE * (1 + DOUBTED_RATE * doubt) / np.sqrt(tails * (1 - tails)) / per_day
    return np.exp(rate * (1 - tails)), np.exp(-rate * tails), LEEWAY[0] * usual, LEEWAY[1] * usual


@cache
def _strides(quantiles: tuple[float, ...]) -> tuple[Array, Array]:
    shares = np.array(quantiles)
    return shares[:, None], strides(shares)[:, None]

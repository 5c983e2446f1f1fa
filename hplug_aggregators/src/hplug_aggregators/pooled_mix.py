"""The default rule: the mix of least recent error, and a correction, both pooled over the nodes."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from attrs.validators import ge, gt, le, optional
from numpy.typing import NDArray

from hplug_aggregators.fading import Lessons, add_products, no_sums
from hplug_aggregators.past_errors import (
    lengths_of,
    load_on_last_day,
    mean_of_experts,
    past_errors,
    steps_needed,
    variables_needed,
)
from hplug_aggregators.sleeping import normalized
from hplug_core import Array, Fitted, Hierarchy, Row, RowBlock, Setting, Training

_FAST_SHARE = 0.6
_PRIOR_DAYS, _PRIOR_CORRELATION = 0.3, 0.8
"""Before any error is seen, the experts are taken to be equally good, and much alike."""
_DIAGONAL = 0.1
"""Added to each variance, as a share of it, so that like experts share their weight."""
_WORST_ERROR = 6.0
"""In typical errors. A wilder one is learned as this, so that a mended expert soon returns."""
_DROPPING = (12, 24)
"""An expert fades out as its latest squared error goes between these multiples of the best's."""
_SHARED_SHIFT = (0.1, 0.3)
"""A shift fades in over this range of `_carried`. Below it, it is one bad expert's doing."""
_INPUTS = 11
_LOAD_SHRINKAGE = 0.3
"""Brings the gap to the last known day's load to about the size of an error."""
_LARGEST_TARGET = 2.0
_CORRECTION_DAYS = 120.0
_OWN_PENALTY = 4
"""A node's departure from the pooled correction is penalized this many times as much."""
_VALUES_AT_ONCE = 2_000_000


class _Performance(NamedTuple):
    """How the experts have done."""

    errors: Lessons
    """Of their tamed errors, in the fast and the slow memory."""
    counts: Lessons
    """Of the rows at which they were awake and the load was seen."""
    sizes: Lessons
    """Of the untamed errors of their mean and then of each: fast, and three times as fast."""


@attrs.frozen(kw_only=True)
class PooledMix:
    """Mixes the experts so that their recent errors cancel, and corrects the mix by past errors.

    The weights of the experts that are awake are proportional to ``C⁻¹ 1``, with none negative.
    C holds the mean products of their errors at all slots, over a fast and a slow memory, and a
    share `pooling` of it is its mean over the nodes. An expert that is lately far worse than the
    best is dropped. One ridge for all nodes then forecasts the mix's error from the errors up to
    the cutoff, and a stiffer one for each node adds what is peculiar to it.

    For steps longer than a day, read steps for days.

    An expert fades out as its squared error over about the last day goes from 12 to 24 times the
    best one's. A followed shift moves the mix no further than the last day's load. Shifts and past
    errors are those of the experts' mean, so they count for less while one expert spoils that mean.

    References:
        Bates and Granger (1969), The combination of forecasts. No regret bound is claimed.
    """

    grid: ClassVar[Mapping[str, Sequence[float]]] = {"penalty": (64.0, 16.0, 2.0)}

    penalty: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """Of the correction, in days. Calibrated in the loop, and 16 elsewhere, unless given."""
    fast_days: float = attrs.field(default=3.0, validator=gt(0))
    """The half-life of the fast memory."""
    slow_days: float = attrs.field(default=40.0, validator=gt(0))
    pooling: float = attrs.field(default=0.6, validator=[ge(0), le(1)])
    """At 0 each node weighs the experts by its own errors alone."""

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        nodes = hierarchy.size
        return {
            "scale": np.where(scale > 0, scale, 1.0),
            "rows_per_day": 24,
            "lengths": {"day": 24, "season": 168, "lag": 24, "seasonal_lag": 168},
            "errors": no_sums(nodes, len(experts), 2),
            "counts": no_sums(nodes, len(experts), 2),
            "sizes": no_sums(nodes, 1 + len(experts), 2),
            "correction": no_sums(nodes, _INPUTS + 1, 1),
            # For each row that has been predicted and not yet learned: the mix, and `_carried`.
            "notes": np.zeros((0, 2, nodes)),
        }

    def variables(self, setting: Setting) -> list[str]:
        return variables_needed(setting)

    def look_back(self, training: Training) -> dict[str, int]:
        return steps_needed(training)

    def prepare(self, state: Fitted, training: Training) -> None:
        state["rows_per_day"] = int(training.rows_per_day or training.day)
        state["lengths"] = lengths_of(training)

    def predict(self, state: Fitted, row: Row) -> Array:
        rows, record = _as_block(row), _standing_record(state)
        mix, carried = self._mix(state, rows, record), _carried(record.sizes)
        state["notes"] = np.concatenate([state["notes"], np.stack([mix, carried], axis=1)])
        return np.asarray(
            self._corrected(state, rows, mix, carried, _standing(state["correction"]))[0]
        )

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        rows = _as_block(row)
        if not len(state["notes"]):
            self.predict(state, row)
        mix, carried = state["notes"][:1].swapaxes(0, 1)
        self._learn_experts(state, rows, y[None])
        self._learn_correction(state, rows, y[None], mix, carried)
        state["notes"] = state["notes"][1:]

    def replay(self, state: Fitted, rows: RowBlock, y: Array, ahead: RowBlock) -> Array:
        if not len(state["notes"]):
            self.predict(state, next(iter(rows)))
        width = y.shape[1] * (_INPUTS + rows.filled.shape[2] ** 2)
        size = max(_VALUES_AT_ONCE // width, 1)
        parts = (slice(first, first + size) for first in range(0, len(y), size))
        return np.concatenate([self._replay(state, rows[at], y[at], ahead[at]) for at in parts])

    def expert_weights(self, state: Fitted, row: Row) -> Array:
        awake = ~np.isnan(row.experts)[None]
        return np.asarray(self._weights(state, awake, _standing_record(state))[0])

    def _replay(self, state: Fitted, rows: RowBlock, y: Array, ahead: RowBlock) -> Array:
        """Each step needs only the steps before it, so each can take all the rows at once."""
        record = self._learn_experts(state, rows, y)
        mix, carried = self._mix(state, ahead, record), _carried(record.sizes)
        notes = np.concatenate([state["notes"], np.stack([mix, carried], axis=1)])
        lessons = self._learn_correction(state, rows, y, *notes[: len(y)].swapaxes(0, 1))
        state["notes"] = notes[len(y) :].copy()
        return self._corrected(state, ahead, mix, carried, lessons)

    def _learn_experts(self, state: Fitted, rows: RowBlock, y: Array) -> _Performance:
        mean = mean_of_experts(rows)[:, :, None]
        forecasts = np.concatenate([mean, np.where(rows.asleep, mean, rows.filled)], axis=2)
        sizes = np.nan_to_num((forecasts - y[:, :, None]) / state["scale"][:, None])
        seen = ~(rows.asleep | np.isnan(y)[:, :, None])
        errors = np.where(seen, sizes[:, :, 1:], 0)
        # A day that every expert missed tells little about which is best.
        least = np.abs(errors).min(axis=2, keepdims=True, where=seen, initial=1e100)
        errors /= np.maximum(np.sqrt(np.hypot(1, least)), least / 2)
        errors = errors.clip(-_WORST_ERROR, _WORST_ERROR)

        day = state["rows_per_day"]
        lesson, memories = max(day // 3, 1), day * np.array([self.fast_days, self.slow_days])
        return _Performance(
            add_products(state["errors"], errors, lesson, memories),
            add_products(state["counts"], seen.astype(float), lesson, memories),
            add_products(state["sizes"], sizes, lesson, memories[0] / np.array([1, 3])),
        )

    def _weights(self, state: Fitted, awake: NDArray[np.bool_], record: _Performance) -> Array:
        """(rows, nodes, experts). A run of rows with one lesson and one waking is solved once."""
        errors, counts, sizes = record
        identity, prior = np.eye(awake.shape[2]), _PRIOR_DAYS * state["rows_per_day"]
        assumed = _PRIOR_CORRELATION + (1 - _PRIOR_CORRELATION) * identity
        # Scaling each pair by its own count could leave a matrix that is no covariance.
        roots = np.sqrt(_diagonal(counts.sums) + prior)
        moments = (errors.sums + prior * assumed) / (roots[..., None] * roots[..., None, :])
        moments /= _diagonal(moments).min(axis=-1)[..., None, None]
        own = _FAST_SHARE * moments[:, 0] + (1 - _FAST_SHARE) * moments[:, 1]
        covariance = (1 - self.pooling) * own + self.pooling * own.mean(axis=1, keepdims=True)

        is_new = np.ones(len(awake), dtype=bool)
        is_new[1:] = (np.diff(errors.after) > 0) | (awake[1:] != awake[:-1]).any(axis=(1, 2))
        lesson, awake = errors.after[is_new], awake[is_new]
        latest = _diagonal(sizes.sums[lesson, 1])[:, :, 1:] + max(prior, 1)
        best = latest.min(axis=2, keepdims=True, where=awake, initial=np.inf)
        trust = awake * np.interp(latest / best, _DROPPING, (1, 0))
        mass = trust * _least_variance(covariance[lesson], trust > 0)
        return np.asarray(normalized(mass)[is_new.cumsum() - 1])

    def _mix(self, state: Fitted, rows: RowBlock, record: _Performance) -> Array:
        weights = self._weights(state, ~rows.asleep, record)
        mix = (weights * rows.filled).sum(axis=2)
        return np.where(weights.any(axis=2), mix, mean_of_experts(rows))

    def _learn_correction(
        self, state: Fitted, rows: RowBlock, y: Array, mix: Array, carried: Array
    ) -> Lessons:
        x, offset, unit = _features(state, rows, mix, carried)
        target = ((y - offset) / unit).clip(-_LARGEST_TARGET, _LARGEST_TARGET)[:, :, None]
        columns = np.where(np.isnan(target), 0, np.concatenate([x, target], axis=2))
        day = state["rows_per_day"]
        return add_products(state["correction"], columns, day, np.array([day * _CORRECTION_DAYS]))

    def _corrected(
        self, state: Fitted, rows: RowBlock, mix: Array, carried: Array, lessons: Lessons
    ) -> Array:
        x, offset, unit = _features(state, rows, mix, carried)
        gram, moment = lessons.sums[:, 0, :, :-1, :-1], lessons.sums[:, 0, :, :-1, -1:]
        penalty = (self.penalty or 16.0) * state["rows_per_day"] * np.eye(_INPUTS)
        pooled = np.linalg.solve(gram.mean(axis=1) + penalty, moment.mean(axis=1))[:, None]
        own = np.linalg.solve(gram + _OWN_PENALTY * penalty, moment - gram @ pooled)
        return np.asarray(offset + unit * ((pooled + own)[lessons.after, :, :, 0] * x).sum(axis=2))


def _least_variance(covariance: Array, allowed: NDArray[np.bool_]) -> Array:
    """``C⁻¹ 1`` among the allowed experts, solved again without those that came out negative."""
    ridge = np.eye(allowed.shape[-1]) * (_DIAGONAL * _diagonal(covariance))[..., None]
    for _ in range(2):
        system = covariance * (allowed[..., None] & allowed[..., None, :]) + ridge
        mass = np.linalg.solve(system, allowed[..., None].astype(float))[..., 0]
        allowed = allowed & (mass > 0)
    return np.where(allowed, mass, 0)


def _carried(sizes: Lessons) -> Array:
    """The share of the mean's recent squared error that even the best expert has: (rows, nodes).

    Past errors and shifts are those of the experts' mean, and a dropped expert is still in that.
    """
    squares = _diagonal(sizes.sums[:, 0]) + 1
    return np.asarray((squares.min(axis=2) / squares[:, :, 0])[sizes.after])


def _features(
    state: Fitted, rows: RowBlock, mix: Array, carried: Array
) -> tuple[Array, Array, Array]:
    """The correction's inputs x, and the offset and unit of its forecast ``offset + unit * w·x``.

    Dividing a row by its own size keeps one wild day from ruling the weights for months.
    """
    to_last_day = np.nan_to_num(load_on_last_day(rows) - mix)
    # The mix may have caught up with a shift by itself, and must not be moved past the load.
    shift = rows.forecast - mean_of_experts(rows)
    shift = shift.clip(np.minimum(to_last_day, 0), np.maximum(to_last_day, 0))
    shift *= np.interp(carried, _SHARED_SHIFT, (0, 1))
    # The inputs tell of the same errors as a shift does, which must not be corrected twice.
    left = 1 - np.divide(shift, to_last_day, out=np.zeros(shift.shape), where=to_last_day != 0)
    x = np.dstack([past_errors(state["lengths"], rows), _LOAD_SHRINKAGE * to_last_day])
    x *= (left * carried / state["scale"])[:, :, None]
    size = np.sqrt(1 + 2 * (x * x).mean(axis=2))
    return x / size[:, :, None], mix + shift, state["scale"] * size


def _diagonal(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _standing(memory: Fitted) -> Lessons:
    """The sums as they are, for one row."""
    return Lessons(memory["sums"][None], np.zeros(1, np.intp))


def _standing_record(state: Fitted) -> _Performance:
    return _Performance(*(_standing(state[key]) for key in _Performance._fields))


def _as_block(row: Row) -> RowBlock:
    asleep = np.isnan(row.experts)
    return RowBlock(
        filled=np.where(asleep, 0, row.experts)[None],
        asleep=asleep[None],
        forecast=row.forecast[None],
        variables={name: values[None] for name, values in row.variables.items()},
        slots=np.array([row.slot]),
        leads=np.array([row.lead]),
        steps_ahead=np.array([row.steps_ahead]),
        cutoffs=np.array([-1]),
        past=row.past,
        look_back={},
    )

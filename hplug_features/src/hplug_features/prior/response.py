"""How the load follows the weather, inferred from the window by small ridge regressions.

They explain the load's difference from its like days by the weather's difference from the same
days. The weather is standardized on the history, so its unit does not matter. An hour's columns
read no later weather, which an update may not have yet.
"""

import attrs
import numpy as np

from hplug_core import Array
from hplug_features.prior.window import HOURS, Weather, Window, profile

PARTS = QUICK, SLOW, SUN, OTHER = range(4)
"""The parts of the effect: of the last hours' temperature, of the last days', and so on."""
_MAIN, _MINOR = 0.25, 1.0
"""Penalties, in days of data, for a column that usually matters and for one that may."""
_CARRIED = 0.5
"""The share of a day's unexplained load that is taken to last until the next day."""
_FARTHEST = 5.0
"""The most standard deviations from its recent mean at which the weather is believed."""
_NEIGHBOURS = sum(np.roll(np.eye(HOURS), shift, axis=0) for shift in (-1, 0, 0, 1))


@attrs.frozen(eq=False)
class Response:
    """The weather's effect on each node. All but `effect` are differences from like days."""

    effect: Array  # (nodes, days, 24)
    parts: Array  # (nodes, parts, shown days, 24)
    rivals: Array  # (nodes, 4, shown days, 24): what other estimates would add
    weather: Array  # (nodes, 3, shown days, 24): the temperature, its anomaly, and how usual it is
    has: Array  # (nodes, 2): whether there is temperature, and radiation


def respond(window: Window, anomaly: Array, shown: slice) -> Response:
    """`anomaly` is the load less its like days, (nodes, days, 24). `shown` picks the last days."""
    nodes, days = anomaly.shape[:2]
    tail = slice(shown.start * HOURS, None)
    hours = days * HOURS - tail.start
    effect, has = np.zeros((nodes, days * HOURS)), np.zeros((nodes, 2))
    parts, rivals, seen = (np.zeros((nodes, count, hours)) for count in (len(PARTS), 4, 3))
    ordinary = np.where(window.days.unusual, 0.1, 1.0)[:, None]
    long, short = ((window.recency(half_life) * ordinary).ravel() for half_life in (28.0, 5.0))
    paired = np.minimum(long[HOURS:], 2 * long[:-HOURS])

    for weather in window.weather:
        columns, part, penalty = _columns(window, weather)
        if not len(columns):
            continue
        by_day = columns.reshape(-1, days, HOURS)
        x = columns - profile(window.days.like, by_day, window.in_history).reshape(columns.shape)
        y = anomaly[weather.nodes].reshape(-1, days * HOURS)
        slopes = _ridge(_innovations(x), _innovations(y), paired, penalty)
        explained = slopes @ x
        left = y - explained
        effect[weather.nodes] = slopes @ columns
        by_part = slopes[:, None] * (part == np.array(PARTS)[:, None])
        parts[weather.nodes] = by_part @ x[:, tail]
        rivals[weather.nodes, 0] = _ridge(x, left, long, penalty) @ x[:, tail]
        rivals[weather.nodes, 1] = _ridge(x, left, short, penalty) @ x[:, tail]
        rivals[weather.nodes, 2] = _hourly_gain(explained, left, long)[:, tail]
        if weather.temperature is not None:
            felt = (by_day[0] + by_day[2]) / 2
            rivals[weather.nodes, 3], support = _on_analogues(window, felt, left, shown)
            seen[weather.nodes] = columns[0, tail], x[0, tail], np.log(support)
        has[weather.nodes] = weather.temperature is not None, weather.radiation is not None

    parts, rivals, seen = (a.reshape(nodes, a.shape[1], -1, HOURS) for a in (parts, rivals, seen))
    return Response(effect.reshape(anomaly.shape), parts, rivals, seen, has)


def _hourly_gain(explained: Array, left: Array, weights: Array) -> Array:
    """What to add if each hour has its own multiple of the effect. All are (nodes, hours)."""
    weighted = (explained * weights).reshape(len(left), -1, HOURS)
    products, squares = (
        np.einsum("ndh,ndh->nh", weighted, values.reshape(weighted.shape)) @ _NEIGHBOURS
        for values in (left, explained)
    )
    gain = products / (squares + 0.3 * squares.mean(axis=1, keepdims=True) + 1e-200)
    return np.asarray(explained.reshape(weighted.shape) * gain[:, None]).reshape(left.shape)


def _on_analogues(window: Window, felt: Array, left: Array, shown: slice) -> tuple[Array, Array]:
    """What the regression left on earlier days that were as warm at that hour, and their count.

    `felt` is the temperature, (days, 24). The results are (nodes, shown hours) and (shown hours,).
    """
    days = window.days
    earlier = days.fading(40.0)[shown] * np.where(days.unusual, 0.1, 1.0)
    distance = felt.T[:, None, shown] - felt.T[:, :, None]  # (24, days, shown days)
    weights = earlier.T * window.comparable.T[:, :, None] / (1 + 4 * distance**2) ** 2
    support = weights.sum(axis=1) + 1
    by_hour = np.ascontiguousarray(left.reshape(len(left), -1, HOURS).transpose(2, 0, 1))
    means = by_hour @ weights / support[:, None]
    return means.transpose(1, 2, 0).reshape(len(left), -1), support.T.ravel()


def _innovations(values: Array) -> Array:
    return values[:, HOURS:] - _CARRIED * values[:, :-HOURS]


def _ridge(x: Array, y: Array, weights: Array, penalty: Array) -> Array:
    """The slopes, (nodes, columns), from (columns, hours) and (nodes, hours)."""
    weighted = x * (weights / HOURS)
    slopes = np.linalg.solve(weighted @ x.T + np.diag(penalty), weighted @ y.T)
    return np.asarray(slopes.T, np.float64)


def _columns(window: Window, weather: Weather) -> tuple[Array, Array, Array]:
    """The regressors, (columns, hours), with the part that each belongs to and its penalty."""
    count = len(window.days.dates)
    angle = 2 * np.pi * np.arange(HOURS) / HOURS
    cos, sin = np.tile(np.cos(angle), count), np.tile(np.sin(angle), count)
    columns: list[tuple[Array, int, float]] = []
    if weather.temperature is not None:
        now = _standardized(weather.temperature, window)
        quick, half_day = _trailing_mean(now, 2), _trailing_mean(now, 8)
        day, days = _trailing_mean(now, 24), _trailing_mean(now, 72)
        columns += [(quick, QUICK, _MAIN), (_bend(quick), QUICK, _MAIN)]
        columns += [(half_day, QUICK, _MAIN), (_bend(half_day), QUICK, _MAIN)]
        tails = [np.maximum(quick - 1, 0), np.maximum(-quick - 1, 0)]
        daily = [curve * wave for curve in (quick, _bend(quick)) for wave in (cos, sin)]
        daily += [quick * (cos * cos - sin * sin), quick * 2 * cos * sin]
        on_days_off = quick * np.repeat(window.days.off, HOURS)
        columns += [(column, QUICK, _MINOR / 2) for column in (*tails, *daily)]
        columns += [(on_days_off, QUICK, _MINOR)]
        columns += [(day, SLOW, _MAIN), (_bend(day), SLOW, _MAIN), (days, SLOW, _MINOR)]
        columns += [(day * cos, SLOW, _MINOR), (day * sin, SLOW, _MINOR)]
    if weather.radiation is not None:
        sun = _standardized(weather.radiation, window)
        columns += [(sun, SUN, _MAIN / 2), (_trailing_mean(sun, 4), SUN, _MAIN)]
        columns += [(sun * sin, SUN, _MAIN), (_bend(sun), SUN, _MAIN)]
    for series in weather.others:
        other = _standardized(series, window)
        columns += [(other, OTHER, 2 * _MINOR), (other * cos, OTHER, 2 * _MINOR)]
    values, part, penalty = (np.array([column[i] for column in columns]) for i in range(3))
    return values, part, penalty


def _standardized(series: Array, window: Window) -> Array:
    """By the last four weeks. A series that did not move then is all zero."""
    recent = series[max(window.start, window.cutoff - 28 * HOURS) : window.cutoff]
    mean, spread = recent.mean(), recent.std()
    if spread <= 1e-9 * abs(mean):
        return np.zeros_like(series)
    return np.asarray(np.clip((series - mean) / spread, -_FARTHEST, _FARTHEST))


def _bend(values: Array) -> Array:
    """A rounded V, by which heating turns into cooling."""
    return np.sqrt(values * values + 0.5)


def _trailing_mean(values: Array, hours: int) -> Array:
    sums = np.cumsum(np.concatenate([np.full(hours, values[0]), values]))
    return np.asarray((sums[hours:] - sums[:-hours]) / hours)

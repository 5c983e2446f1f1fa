"""The prior as a sequence generator.

- Read: The last 56 days of each node, as hours of the local clock; days off, holidays and bridge
  days; and those of `temperature`, `radiation`, `cloud`, `wind` and the covariates that are known
  ahead.
- Infer: Small ridge regressions find how this node has followed the weather in those days. Units do
  not matter.
- Start: The base is the profile of recent like days, moved to the expected weather. A holiday
  counts as a Sunday.
- Correct: The network, of 63,000 weights, weighs 48 signals, such as the latest errors and other
  profiles.
- Bound: At hours when the node's Sundays are below its working days, a coming holiday is never
  above the forecast for a working day. A load that kept one sign keeps it.
- Resample: Longer steps are means of hours. Shorter steps add the pattern that like days had within
  each hour.
"""

from collections.abc import Iterable
from typing import ClassVar, Self

import attrs
import numpy as np
from attrs.validators import in_, optional

from hplug_core import Array, History, InputError, Setting
from hplug_features.prior.clock import DAY, HISTORY_DAYS, HOUR, HourlyClock
from hplug_features.prior.inputs import describe
from hplug_features.prior.network import VERSIONS, Layers, predict, read_layers
from hplug_features.prior.window import HOURS, SUNDAY, Weather, Window, WindowDays, profile
from hplug_features.terms import SUN_AND_WIND, known_ahead

FILLED_WEIGHT = 0.05
"""What a load that was filled in counts for, beside one that was observed."""
_FLAGS = ("day_off", "holiday", "bridge")
_FARTHEST_DAYS = 15
"""Further ahead it is asleep, since recent weeks say little about another season."""
_NODES_AT_ONCE = 64


@attrs.frozen(kw_only=True)
class Prior:
    """A small network, pretrained on other load, that forecasts from the last eight weeks."""

    context: ClassVar[str] = f"{HISTORY_DAYS}d"
    sleeps: ClassVar[bool] = True

    weights: str | None = attrs.field(default=None, validator=optional(in_(VERSIONS)))
    """The version of the weights. A study pins the latest, so that a saved state keeps it."""

    def pinned(self) -> Self:
        return attrs.evolve(self, weights=self.weights or VERSIONS[-1])

    def variables(self, setting: Setting) -> list[str]:
        if setting.step_seconds > DAY:
            raise InputError('"prior" needs steps of a day or less. Use "gam".')
        flags = [flag for flag in _FLAGS if flag in setting.calendar]
        series = known_ahead(setting, ["temperature", *SUN_AND_WIND, *setting.covariates])
        return ["trend", *flags, *series]

    def forecast(self, history: History, horizon: int) -> Array:
        known = history.load.shape[1]
        awake = min(horizon, int(_FARTHEST_DAYS * DAY / history.step_seconds))
        local_days = np.concatenate([history.past["trend"][0], history.future["trend"][0, :awake]])
        clock = HourlyClock(local_days, known, history.step_seconds)
        forecasts = np.full((len(history.load), horizon), np.nan)
        flags = [flag for flag in _FLAGS if flag in history.future]
        for alike in _alike(history, flags, np.arange(len(history.load))):
            for nodes in np.split(alike, range(_NODES_AT_ONCE, len(alike), _NODES_AT_ONCE)):
                forecasts[nodes, :awake] = self._forecast_nodes(history, nodes, clock)
        return forecasts

    def _forecast_nodes(self, history: History, nodes: np.ndarray, clock: HourlyClock) -> Array:
        """For nodes that share a calendar."""
        load = history.load[nodes]
        weight = np.where(history.observed[nodes], 1.0, FILLED_WEIGHT)
        missing = np.isnan(load)
        load[missing] = weight[missing] = 0
        window = Window(
            days=_days(history, nodes[0], clock),
            load=clock.hourly_means(load),
            weight=clock.hourly_means(weight),
            weather=_weather(history, nodes, clock),
            start=clock.start,
            cutoff=clock.cutoff,
            stop=clock.stop,
            step_hours=history.step_seconds / HOUR,
        )
        layers = read_layers(self.weights or VERSIONS[-1])
        hourly = predict(layers, describe(window))
        forecasts = clock.at_steps(np.minimum(hourly, _holiday_ceiling(window, layers)))
        if history.step_seconds < HOUR:
            like = window.days.likeness(1.3) * window.days.fading(14.0)
            forecasts += clock.within_hours(load, window.load, like)
        forecasts[missing.all(axis=1)] = np.nan
        return _plausible(forecasts, load)


def _holiday_ceiling(window: Window, layers: Layers) -> Array | float:
    """On a coming holiday, the forecast for a working day, at the hours when Sundays are lower."""
    days = window.days
    is_coming = np.arange(len(days.dates)) * HOURS >= window.cutoff
    coming = is_coming & days.holiday & np.is_busday(days.dates.astype("M8[D]"))
    if not coming.any():
        return np.inf
    worked = WindowDays(
        days.dates, days.off & ~coming, days.holiday & ~coming, days.bridge & ~is_coming
    )
    as_workday = predict(layers, describe(attrs.evolve(window, days=worked)))
    kinds = np.array([days.off * np.where(days.weekday == SUNDAY, 1, 0.01), ~days.off])
    sunday, workday = profile(kinds, window.load, window.weight).swapaxes(0, 1)
    day, hour = np.divmod(np.arange(window.cutoff, window.stop), HOURS)
    return np.where(coming[day] & (sunday <= workday)[:, hour], as_workday, np.inf)


def _plausible(forecasts: Array, load: Array) -> Array:
    """Stay within the history's range from its extremes, and keep a sign that never changed."""
    least, most = load.min(axis=1, keepdims=True), load.max(axis=1, keepdims=True)
    floor, ceiling = least - (most - least), most + (most - least)
    floor = np.where(least >= 0, np.maximum(floor, 0), floor)
    ceiling = np.where(most <= 0, np.minimum(ceiling, 0), ceiling)
    return np.asarray(np.clip(forecasts, floor, ceiling))


def _days(history: History, node: int, clock: HourlyClock) -> WindowDays:
    off, holiday, bridge = (
        clock.of_days(_series(history, flag, node)) > 0
        if flag in history.future
        else np.zeros(len(clock.dates), dtype=bool)
        for flag in _FLAGS
    )
    return WindowDays(clock.dates, off, holiday, bridge)


def _weather(history: History, nodes: np.ndarray, clock: HourlyClock) -> tuple[Weather, ...]:
    names = [name for name in history.future if name not in ("trend", *_FLAGS)]
    groups = []
    for alike in _alike(history, names, nodes):
        hourly = {name: clock.at_hours(_series(history, name, alike[0])) for name in names}
        usable = {name: _gaps_held(values) for name, values in hourly.items()}
        temperature, radiation = usable.pop("temperature", None), usable.pop("radiation", None)
        others = tuple(usable[name] for name in sorted(usable))
        groups.append(Weather(np.searchsorted(nodes, alike), temperature, radiation, others))
    return tuple(groups)


def _series(history: History, name: str, node: int) -> Array:
    return np.concatenate([history.past[name][node], history.future[name][node]])


def _gaps_held(values: Array) -> Array:
    """A gap takes the value before it, or else the first that there is."""
    is_known = ~np.isnan(values)
    latest = np.maximum.accumulate(np.where(is_known, np.arange(len(values)), is_known.argmax()))
    return values[latest] if is_known.any() else np.zeros_like(values)


def _alike(history: History, names: Iterable[str], nodes: np.ndarray) -> list[np.ndarray]:
    """Split the nodes into groups that have the same values of these variables."""
    tables = [table[name][nodes] for name in names for table in (history.past, history.future)]
    differing = [values for values in tables if (values != values[0]).any()]
    groups: dict[bytes, list[int]] = {}
    for place, node in enumerate(nodes):
        groups.setdefault(b"".join(values[place].tobytes() for values in differing), []).append(
            node
        )
    return [np.array(group) for group in groups.values()]

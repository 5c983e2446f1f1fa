"""Training examples: random issues on the corpus, with simulated effects laid over it."""

import attrs
import numpy as np
from prior_corpus import Family
from prior_simulation import LoadSimulator

from hplug_core import Array
from hplug_features.prior.clock import HISTORY_DAYS
from hplug_features.prior.expert import FILLED_WEIGHT
from hplug_features.prior.inputs import describe
from hplug_features.prior.window import HOURS, Weather, Window, WindowDays

NODES, HOURS_PER_NODE = 12, 16
KINDS = {"eia": 0.33, "isone": 0.11, "cambridge": 0.1, "overlaid": 0.24, "simulated": 0.22}
"""The share of each kind of issue. The last two have a simulated response to real weather."""
_LARGEST = 40.0
"""In usual errors. A target or a signal beyond it is a fault in the data."""
_MOST_DRAWN = 16
_DAYS = HISTORY_DAYS + 11
_WEEK = 7 * HOURS


@attrs.frozen(eq=False)
class Examples:
    """One row for each node and hour. The target is the base's error, over the scale."""

    signals: Array  # (rows, signals)
    circumstances: Array  # (rows, circumstances)
    target: Array
    weight: Array


@attrs.define(eq=False)
class _Scene:
    """The days around an issue."""

    days: WindowDays
    load: Array  # (nodes, hours), with no NaN
    observed: Array
    weather: list[Weather]


class IssueSampler:
    """Draws issues from some families of the corpus."""

    def __init__(self, families: dict[str, Family], seed: int) -> None:
        self.families, self.random = families, np.random.default_rng(seed)
        self.simulator = LoadSimulator(self.random, NODES, _DAYS * HOURS)

    def examples(self, issues: int, kind: str | None = None) -> Examples:
        """Issues of one kind, or else of all. Kept as float16, since there are millions of rows."""
        kinds = self.random.choice(list(KINDS), issues, p=list(KINDS.values()))
        parts = [self._rows(*self.issue(kind or drawn)) for drawn in kinds]
        return Examples(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def issue(self, kind: str) -> tuple[Window, Array]:
        """A window, and what followed: (nodes, hours ahead), NaN where it was not observed."""
        random = self.random
        step = random.choice([2, 3, 4, 6, 12, 24, 24, 24]) if self._chance(0.1) else 1
        hour = random.choice([0, 9]) if self._chance(0.3) else random.integers(HOURS)
        cutoff = HISTORY_DAYS * HOURS + hour // step * step
        history = HISTORY_DAYS if self._chance(0.75) else np.exp(random.uniform(1, 4))
        start = cutoff - int(history * HOURS) // step * step
        stop = cutoff + HOURS * (2 if self._chance(0.7) else 9)

        scene = self._scene(kind, cutoff)
        load, observed = self.simulator.changes(scene.load, cutoff), scene.observed
        load *= np.where(self.simulator.some(0.02), -1, 1)
        hours = np.arange(load.shape[1])
        gap_end = cutoff - self.simulator.log_uniform(1, 1000) + 3
        in_gap = (hours < gap_end) & (hours >= gap_end - self.simulator.log_uniform(2, 200))
        in_gap &= self.simulator.some(0.1) & (hours < cutoff)
        load = _coarse(np.where(in_gap, np.roll(load, _WEEK, axis=1), load), step)
        weight = _coarse(np.where(observed & ~in_gap, 1, FILLED_WEIGHT), step)
        truth = np.where(weight > 0.9, load, np.nan)[:, cutoff:stop]

        count = -(-stop // HOURS)
        in_history = (hours >= start) & (hours < cutoff)
        window = Window(
            days=WindowDays(*(values[:count] for values in attrs.astuple(scene.days))),
            load=(load * in_history).reshape(NODES, -1, HOURS)[:, :count].copy(),
            weight=(weight * in_history).reshape(NODES, -1, HOURS)[:, :count].copy(),
            weather=tuple(self._as_shown(one, step, start, count) for one in scene.weather),
            start=start,
            cutoff=cutoff,
            stop=stop,
            step_hours=step,
        )
        return window, truth

    def _rows(self, window: Window, truth: Array) -> tuple[Array, ...]:
        inputs = describe(window)
        node = np.repeat(np.arange(NODES), HOURS_PER_NODE)
        hour = self.random.integers(truth.shape[1], size=len(node))
        target = ((truth - inputs.base) / inputs.scale)[node, hour]
        signals = inputs.signals[:, node, hour].T
        usable = (np.abs(target) < _LARGEST) & (np.abs(signals).max(axis=1) < _LARGEST)
        # Far hours have large errors whatever is done, which would drown the near ones.
        weight = 1 / (1 + hour / 96)
        arrays = signals, inputs.circumstances[:, node, hour].T, target, weight
        return tuple(values[usable].astype(np.float16) for values in arrays)

    def _scene(self, kind: str, cutoff: int) -> _Scene:
        simulator = self.simulator
        publisher = kind if kind in self.families else "eia" if self._chance(0.7) else "cambridge"
        scene = self._real(
            self.families[publisher], most_summed=3 if publisher != "cambridge" else 12
        )
        if kind == "simulated":
            scene.load, scene.observed = simulator.routine(scene.days), np.ones_like(scene.observed)
            scene.load = simulator.days_of_rest(scene.load, scene.days, self._rest(scene.days))
        if kind == "overlaid" and publisher == "eia":  # Its own weather is unknown.
            scene.load = simulator.calmed(scene.load, scene.days)
        if self._chance(0.25):
            self._add_holidays(scene, cutoff // HOURS)
        if self._chance(0.05):  # As in a lockdown.
            since = np.arange(_DAYS) > cutoff // HOURS - simulator.log_uniform(2, 40)
            scene.load = simulator.days_of_rest(
                scene.load, scene.days, since * simulator.uniform(0, 1)
            )
        if kind in ("overlaid", "simulated"):
            self._add_weather(scene)
        scene.load = simulator.like_homes(scene.load, 0.65 if kind == "simulated" else 0.12)
        if self._chance(0.15):
            scene.weather = []
        if self._chance(0.08):  # A study that names no country.
            scene.days = _days(scene.days.dates, np.zeros(_DAYS, dtype=bool))
        return scene

    def _real(self, family: Family, most_summed: int) -> _Scene:
        """Real series and sums of them, in two groups that each have one station's weather."""
        random = self.random
        first, hours = self._stretch(family)
        holiday = family.holiday & ~(family.worked_holiday & self._chance(0.8))
        days = _days(family.first_date + first + np.arange(_DAYS), holiday[first : first + _DAYS])
        drawn = random.permutation(len(family.load))[:_MOST_DRAWN]
        load = family.load[drawn, hours]
        gaps = np.isnan(load)
        shares = gaps.mean(axis=1)
        usable = np.flatnonzero(shares <= max(0.1, shares.min()))
        load, gaps = load[usable], gaps[usable]
        load = np.where(gaps, np.roll(load, _WEEK, axis=1), load)
        load[np.isnan(load)] = 1

        mixes = np.zeros((NODES, len(usable)))
        for mix in mixes:
            count = 1 if self._chance(0.5) else random.integers(2, most_summed + 1)
            mix[random.integers(len(usable), size=count)] = random.uniform(0.2, 1, count)
        mixes /= mixes.sum(axis=1, keepdims=True)
        weather = []
        if family.temperature is not None:
            sun = family.radiation[hours] if family.radiation is not None else None
            for nodes in np.split(np.arange(NODES), 2):
                temperature = mixes[nodes].mean(axis=0) @ family.temperature[drawn[usable], hours]
                weather.append(Weather(nodes, temperature, sun if self._chance(0.6) else None))
        return _Scene(days, mixes @ load, mixes @ gaps < 0.05, weather)

    def _stretch(self, family: Family) -> tuple[int, slice]:
        first = int(self.random.integers(len(family.holiday) - _DAYS))
        return first, slice(first * HOURS, (first + _DAYS) * HOURS)

    def _rest(self, days: WindowDays, holiday: Array | None = None) -> Array:
        """(nodes, days): how far these holidays, and the days around them, go towards a Sunday."""
        holiday = days.holiday if holiday is None else holiday
        beside = (np.roll(holiday, 1) | np.roll(holiday, -1)) & ~holiday
        around = np.where(days.bridge, self.random.uniform(0.1, 0.6), self.random.uniform(0, 0.2))
        depth = self.random.uniform(0.8, 1.25) * self.simulator.uniform(0.85, 1.15)
        return depth * (holiday + beside * around)

    def _add_holidays(self, scene: _Scene, today: int) -> None:
        """Days off that the real calendar lacks: a run near the issue, and maybe one before."""
        added = np.zeros(_DAYS, dtype=bool)
        length = self.random.choice([1, 1, 1, 1, 2, 2, 3, 4, 5, 7])
        first = today + self.random.integers(-length - 1, 3)
        added[first : first + length] = True
        added[self.random.integers(today)] |= self._chance(0.4)
        added &= ~scene.days.holiday
        scene.days = _days(scene.days.dates, scene.days.holiday | added)
        rest = self._rest(scene.days, added)
        scene.load = self.simulator.days_of_rest(scene.load, scene.days, rest)
        # In a long festival, even the works that run on Sundays close.
        closed = self.random.uniform(0, 0.02 * length) * self.simulator.uniform(0, 2)
        scene.load *= 1 - closed * np.repeat(rest, HOURS, axis=1)

    def _add_weather(self, scene: _Scene) -> None:
        """Replace the scene's weather by that of another time, and simulate the response."""
        family = self.families[self.random.choice(["cambridge", "isone"])]
        _, hours = self._stretch(family)
        temperature = family.temperature[self.random.integers(len(family.load)), hours]
        sun = family.radiation[hours] if family.radiation is not None else None
        scene.load += self.simulator.heating_and_cooling(temperature, sun, scene.load)
        if sun is not None:
            scene.load -= self.simulator.sunlight(sun)
        others = []
        for _ in range(self.random.choice([0, 0, 1, 2, 3])):
            other = self.simulator.noise(self.random.choice([5, 24]))[0]
            scene.load *= 1 + self.simulator.some(0.4) * self.simulator.uniform(-0.06, 0.06) * other
            others.append(other)
        shown = sun if self._chance(0.75) else None
        scene.weather = [Weather(np.arange(NODES), temperature, shown, tuple(others))]

    def _as_shown(self, weather: Weather, step: int, start: int, days: int) -> Weather:
        """At the load's step, and sometimes with the errors of a weather forecast."""
        temperature = weather.temperature
        if self._chance(0.15):
            error = self.simulator.noise(24)[0]
            temperature = temperature + self.random.uniform(0.3, 1.5) * error

        def shown(series: Array) -> Array:
            return _coarse(series, step)[np.maximum(np.arange(days * HOURS), start)]

        sun = None if weather.radiation is None else shown(weather.radiation)
        return Weather(weather.nodes, shown(temperature), sun, tuple(map(shown, weather.others)))

    def _chance(self, probability: float) -> bool:
        return self.random.random() < probability


def _days(dates: Array, holiday: Array) -> WindowDays:
    off = holiday | ~np.is_busday(dates.astype("M8[D]"))
    return WindowDays(dates, off, holiday, np.roll(off, 1) & ~off & np.roll(off, -1))


def _coarse(values: Array, step: int) -> Array:
    """The means of steps of so many hours, repeated for each hour."""
    if step == 1:
        return values
    return values.reshape(*values.shape[:-1], -1, step).mean(axis=-1).repeat(step, axis=-1)

"""Simulated load, and simulated effects to lay over real load. Arrays are (nodes, hours)."""

import numpy as np
from scipy.signal import lfilter

from hplug_core import Array
from hplug_features.prior.window import HOURS, SUNDAY, WindowDays

_MEMORIES = (0.5, 1.5, 5, 24, 100, 600)
"""The time constants of the noises, in hours."""
_NOISE_HOURS = 500_000


class LoadSimulator:
    """Draws effects for so many nodes and hours at a time. A load's mean is about 1."""

    def __init__(self, random: np.random.Generator, nodes: int, hours: int) -> None:
        self.random, self.nodes = random, nodes
        self._noises = {}
        for memory in _MEMORIES:
            noise = smoothed(random.normal(size=_NOISE_HOURS), memory)
            noise = noise[5000:] / noise[5000:].std()
            self._noises[memory] = np.lib.stride_tricks.sliding_window_view(noise, hours)

    def uniform(self, least: float, most: float) -> Array:
        """(nodes, 1), like the next two."""
        return self.random.uniform(least, most, (self.nodes, 1))

    def log_uniform(self, least: float, most: float) -> Array:
        return np.exp(self.uniform(np.log(least), np.log(most)))

    def some(self, share: float) -> Array:
        return self.uniform(0, 1) < share

    def noise(self, memory: float) -> Array:
        """Autoregressive, with a variance of 1."""
        stretches = self._noises[memory]
        return stretches[self.random.integers(len(stretches), size=self.nodes)]

    def routine(self, days: WindowDays) -> Array:
        """A mix of homes and workplaces, with habits that drift. Holidays are not in it."""
        hours = len(days.dates) * HOURS
        weekday = (days.dates + 3) % 7
        morning, evening, late = self.uniform(6, 9), self.uniform(17, 21), self.uniform(0.5, 2.5)
        peak, midday = self.uniform(0.1, 0.8), self.uniform(0.1, 0.7)
        night = self.uniform(0.3, 0.9) + self.uniform(0.4, 1.2) * self._bump(evening, 2.5)
        night += self.some(0.2) * self.uniform(0, 1) * self._bump(self.uniform(-1, 4), 1.2)
        home = night + peak * self._bump(morning, 1.3) + midday * self._bump(13, 3.5)
        home_off = night + peak * self._bump(morning + late, 2) + 1.3 * midday * self._bump(13, 3.5)
        open_hours = np.minimum(1.6 * self._bump(self.uniform(11, 14), self.uniform(3, 4.5)), 1)
        work = self.uniform(0, 1.3) ** 2 * self.some(0.7) * open_hours
        saturday, sunday = self.uniform(0.1, 0.6), self.uniform(0, 0.25)
        week = [home + work * self.uniform(0.96, 1.04) for _ in range(4)]
        week += [home + work * self.uniform(0.85, 1), home_off + work * saturday]
        week += [home_off + work * sunday]
        load = np.stack(week, axis=1)[:, weekday].reshape(self.nodes, hours)
        load /= load.mean(axis=1, keepdims=True)
        drift = sum(
            self.noise(600) * np.tile(self._bump(self.uniform(5, 22), 2), len(days.dates))
            for _ in range(2)
        )
        wander = sum(self.uniform(0.2, 1) * self.noise(memory) for memory in (5, 24, 100))
        wander += 2 * self.noise(600)
        return load * np.exp(self.uniform(0, 0.1) * drift + self.log_uniform(0.004, 0.04) * wander)

    def _bump(self, hour: Array | float, width: Array | float) -> Array:
        distance = (np.arange(HOURS) - hour + 12) % HOURS - 12
        return np.exp(-0.5 * (distance / width) ** 2)

    def calmed(self, load: Array, days: WindowDays) -> Array:
        """Shrink a real load's departures from the mean of its kind of day."""
        by_day = load.reshape(self.nodes, -1, HOURS)
        same = (days.weekday[:, None] == days.weekday) & (days.off[:, None] == days.off)
        same |= ~days.off[:, None] & ~days.off
        usual = (same / same.sum(axis=1, keepdims=True) @ by_day).reshape(load.shape)
        return usual + self.uniform(0.08, 0.4) * (load - usual)

    def like_homes(self, load: Array, share: float) -> Array:
        """Give this share of the nodes the noise of anything from one home to a thousand."""
        size = self.log_uniform(0.015, 0.6) * self.some(share)
        noise = self.uniform(0.4, 1) * self.noise(0.5) + 0.6 * self.noise(1.5)
        noise += self.uniform(0, 0.4) * self.noise(24)
        is_away = (self.noise(100) > 1.6) & (size > 0.3)
        return np.where(is_away, 0.35, load) * np.exp(size * noise - size**2 / 2)

    def heating_and_cooling(self, temperature: Array, sun: Array | None, load: Array) -> Array:
        """The load that buildings add, in a climate that may be warmer than the weather's own."""
        hours = load.shape[1]
        temperature = temperature + self.random.uniform(-3, 12)
        quick = smoothed(temperature, self.random.uniform(0.3, 4))
        slow = smoothed(temperature, self.random.uniform(8, 50))
        inertia = self.uniform(0.1, 0.7)
        felt = (1 - inertia) * quick + inertia * slow
        # No station has quite the buildings' weather.
        felt += self.log_uniform(0.15, 1.2) * (self.noise(5) + self.noise(24)) / 1.4
        if sun is not None:
            felt += self.uniform(0, 5) * smoothed(sun, 2)
        softness, balance = self.uniform(1.5, 4), self.uniform(11, 18)
        heating = _ramp(balance - felt, softness) * self.log_uniform(0.004, 0.08) * self.some(0.85)
        cooling = _ramp(felt - balance - self.uniform(2, 8), softness)
        cooling *= self.log_uniform(0.01, 0.09) * self.some(0.7)
        angle = 2 * np.pi * np.arange(HOURS) / HOURS
        timing = 1 + self.uniform(0, 0.5) * np.cos(2 * angle - self.uniform(3, 5))
        in_use = 1 + self.uniform(0, 1) * (np.clip(load, 0, 3) - 1)
        return (heating * np.tile(timing, hours // HOURS) + cooling) * in_use

    def sunlight(self, sun: Array) -> Array:
        """The load that solar panels and daylight take away."""
        shift = self.uniform(-0.3, 0.7)
        seen = (1 - np.abs(shift)) * sun + np.where(
            shift > 0, shift * np.roll(sun, 1), -shift * np.roll(sun, -1)
        )
        clouds = np.exp(self.uniform(0.03, 0.3) * self.noise(1.5))
        return self.log_uniform(0.05, 2.5) * self.some(0.55) * seen * clouds

    def days_of_rest(self, load: Array, days: WindowDays, rest: Array) -> Array:
        """Move each day so far towards a Sunday: `rest` is (nodes, days), and 1 is all the way."""
        by_day = load.reshape(self.nodes, -1, HOURS)
        kind = np.clip((days.dates + 3) % 7 - 4, 0, 2)
        means = np.stack([by_day[:, kind == which].mean(axis=1) for which in range(3)], axis=1)
        towards_sunday = (means[:, [SUNDAY - 4]] - means)[:, kind]
        return (by_day + rest[:, :, None] * towards_sunday).reshape(load.shape)

    def changes(self, load: Array, cutoff: int) -> Array:
        """Growth, and shifts of level before the cutoff, of which some have ended since."""
        hours = np.arange(load.shape[1]) - cutoff
        growth = self.some(0.12) * self.uniform(-0.006, 0.012) * hours / HOURS
        start = -self.log_uniform(6, 800)
        stop = np.where(self.some(0.3), start * self.uniform(0, 1), np.inf)
        shift = self.some(0.08) * self.uniform(-0.4, 0.4) * ((hours >= start) & (hours < stop))
        return load * np.exp(growth + shift)


def smoothed(values: Array, hours: float) -> Array:
    kept = np.exp(-1 / hours)
    return lfilter([1 - kept], [1, -kept], values - values[0]) + values[0]


def _ramp(values: Array, softness: Array) -> Array:
    return (values + np.sqrt(values**2 + softness**2)) / 2

"""The profile of recent like days, corrected for the ways in which today differs from them."""

from functools import cache, partial
from itertools import accumulate, pairwise
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt
from numpy.typing import NDArray

from hplug_core import Array, Fitted, InputError, Setting, Table
from hplug_features.day_types import (
    cautiously,
    check_day_types,
    learn_day_types,
    with_acting_weekday,
)
from hplug_features.design import SlotLayout, slot_kernel
from hplug_features.penalized import Problems
from hplug_features.shapes import array
from hplug_features.terms import DAY, SUN_AND_WIND, known_ahead, source_of, with_lead, with_slot

_FLAGS = ("holiday", "bridge", "year_end", "year_end_workday")
_KNOTS = (0.2, 0.5, 0.8)
_FOLDS = 4
_OUTLIER = 1.5
"""Rows whose residual is over this many times the usual count for less, as in Huber's loss."""
_BLEND_HOURS = 1.5
_POOLED = 0.03
"""An hour learns from its neighbours, and a little from all hours with like leads."""


@attrs.frozen(kw_only=True)
class LikeDays:
    """Starts from the mean load at the same time on recent like days, so it needs no season.

    A ridge for each hour adds the effect of every *anomaly*: by how much the weather, or the last
    known load, differs from its own mean over like days.
    """

    fork_safe: ClassVar[bool] = True  # Has no effect, since fits always run on threads.
    half_life_days: float = attrs.field(default=5.0, validator=gt(0.1))
    """How fast a like day's weight fades with its age."""
    cautious_holidays: bool = False
    """Take a holiday for a day of the weekend, and keep its forecast within plausible limits."""

    def variables(self, setting: Setting) -> list[str]:
        if setting.step_seconds > DAY:
            raise InputError('"like-days" needs steps of a day or less. Use "gam".')
        short, week = setting.short_lag, setting.seasonal_lag
        profiles = ["load(like=1d)", f"load(lag={week})", f"load(lag={short}, mean=7d, every=1d)"]
        if setting.training_days >= 90:
            profiles += [f"load(lag={week}, mean=21d, every=7d)"]
        paired = ["load(before=0d)", "load(before=0d, mean=1d)", f"load(lag={short})"]
        paired += [f"load(before={short}, mean=1d)"]
        if setting.step_seconds < DAY:
            paired += ["load(before=0d, mean=3h)", "load(before=12h, mean=6h)"]
        paired += [flag for flag in _FLAGS if flag in setting.calendar]
        if "temperature" in setting.weather:
            paired += ["temperature(before=0d, smooth=6h)", "temperature(before=0d, mean=1d)"]
        if known_ahead(setting, ["temperature"]):
            paired += ["temperature", "temperature(smooth=6h)"]
        for name in known_ahead(setting, [*SUN_AND_WIND, *setting.covariates]):
            paired += [
                name,
                f"{name}(smooth=3h)",
                f"{name}(before=0d, mean=1d)",
                f"{name}(lag={short})",
            ]
        past_only = [name for name in setting.covariates if name in setting.past_only]
        paired += [f"{name}(before=0d{mean})" for name in past_only for mean in ("", ", mean=1d")]
        names = [self._like("load"), *profiles, *paired, *map(self._like, paired), "weekday"]
        if self.cautious_holidays:
            names.append("day_off")
        return with_lead(setting, with_slot(setting, names))

    def fit(self, x: Table, y: Array) -> Fitted:
        return self._fit(x, y)[0]

    def refit(self, fitted: Fitted, x: Table, y: Array) -> Fitted:
        """The last model tells the outliers, and gives the penalties to start from."""
        return self._fit(x, y, previous=fitted)[0]

    def cross_fit(self, x: Table, y: Array) -> tuple[Fitted, Array]:
        """Also forecast each quarter of the training rows from the other three."""
        return self._fit(x, y, cross=True)

    def predict(self, fitted: Fitted, x: Table) -> Array:
        if "day_types" in fitted:
            return cautiously(fitted["day_types"], x, partial(self._predict, fitted))
        return self._predict(fitted, x)

    def _predict(self, fitted: Fitted, x: Table) -> Array:
        columns, _, _ = self._columns(x, fitted["knots"], fitted["limits"])
        rows = columns[:-1].T.copy()
        beta = fitted["beta"][fitted["models"][_slots(x) % len(fitted["models"])]]
        return np.asarray(x[self._like("load")] + (rows * beta).sum(axis=1))

    def check_fitted(self, fitted: Fitted) -> None:
        if "day_types" in fitted:
            check_day_types(fitted)
        models = array(fitted, "models", None, kind="i")
        beta = array(fitted, "beta", None, None)
        if not len(models) or models.min() < 0 or models.max() >= len(beta):
            raise ValueError('"models" is empty or out of range')
        for key in ("knots", "limits", "penalties"):
            array(fitted, key, None)

    def _like(self, name: str) -> str:
        return _like(name, self.half_life_days)

    def _columns(
        self, x: Table, knots: Array, limits: Array | None = None
    ) -> tuple[Array, list[int], Array]:
        """(columns + 1, rows), with the last left for the target.

        Also gives the sizes of the groups that share a penalty, and the limits, learned if None.
        """
        rivals, pairs = _roles(tuple(x), self.half_life_days)
        loads = pairs.get("load", [])
        temperatures = pairs.get("temperature", [])
        flags = [pair for flag in _FLAGS for pair in pairs.get(flag, [])]
        others = [
            pairs[source] for source in sorted(pairs.keys() - {"load", "temperature", *_FLAGS})
        ]
        sizes = [len(rivals), len(loads), len(loads), 7, len(flags)]
        sizes += [1 + len(knots)] * len(temperatures) + [len(named) for named in others]
        columns = np.empty((sum(sizes) + 1, len(x["weekday"])))
        groups = (columns[first:stop] for first, stop in pairwise(accumulate([0, *sizes])))

        def subtract(named: list[tuple[str, str]], group: Array) -> Array:
            for (name, usual), out in zip(named, group, strict=True):
                np.subtract(x[name], x[usual], out=out)
            return group

        subtract([(name, self._like("load")) for name in rivals], next(groups))
        anomalies = subtract(loads, next(groups))
        clipped = next(groups)
        if limits is None:
            limits = 1.5 * np.abs(anomalies).mean(axis=1)
        # A large anomaly may last, like a switched feeder, or not, like an unlisted holiday.
        anomalies.clip(-limits[:, None], limits[:, None], out=clipped)
        next(groups)[:] = x["weekday"] == np.arange(7.0)[:, None]
        subtract(flags, next(groups))
        floors = np.append(-np.inf, knots)[:, None]
        for name, usual in temperatures:
            bends = np.maximum(x[name], floors, out=next(groups))
            bends -= np.maximum(x[usual], floors)
        for named in others:
            subtract(named, next(groups))
        return columns, [size for size in sizes if size], limits

    def _fit(
        self, x: Table, load: Array, cross: bool = False, previous: Fitted | None = None
    ) -> tuple[Fitted, Array]:
        caution = {}
        if self.cautious_holidays:
            caution["day_types"] = learn_day_types(x, load)
            x = with_acting_weekday(caution["day_types"], x)
        knots = _quantiles(x["temperature"]) if "temperature" in x else np.empty(0)
        columns, sizes, limits = self._columns(x, knots)
        columns[-1] = load - x[self._like("load")]
        slot = _slots(x)
        day = int(slot.max()) + 1
        hour_of = np.arange(day) * min(day, 24) // day
        hours = np.flatnonzero(np.bincount(hour_of[slot]))
        # A slot with no training rows takes the model of the next hour that has some.
        models = np.searchsorted(hours, hour_of) % len(hours)
        layout = SlotLayout.of(models[slot], len(hours))
        lead = layout.medians(x.get("lead", np.ones(len(load))))
        kernel = slot_kernel(hours, lead, _BLEND_HOURS, _POOLED)
        units = _units(columns, sizes, 1e-9 * float(np.abs(load).max()))
        design = columns.take(layout.rows, axis=1)
        counts = layout.real.sum(axis=1).astype(float)

        def pose(rows: Array) -> Problems:
            return Problems.of(rows, counts).in_units(units).blended(kernel)

        def solve(problems: Problems) -> Array:
            return np.asarray(problems.solve(penalties.repeat(sizes)) * (units[-1] / units[:-1]))

        def forecast(beta: Array, fold: slice = slice(None)) -> Array:
            return np.asarray(beta[:, None] @ design[:-1, :, fold].swapaxes(0, 1))[:, 0]

        if previous and previous["beta"].shape == (len(hours), sum(sizes)):
            penalties, rough = previous["penalties"], previous["beta"]
        else:
            design[:, ~layout.real] = 0
            problems = pose(design)
            penalties = problems.choose_penalties(sizes)
            rough = solve(problems)
        errors = np.abs(design[-1] - forecast(rough)) * np.where(layout.real, 1 / units[-1], 0)
        usual = _OUTLIER * np.sqrt(np.vecdot(errors, errors) / counts)[:, None] + 1e-9
        root_weight = np.sqrt(usual / np.maximum(errors, usual))
        design *= np.where(layout.real, root_weight, 0)
        edges = np.linspace(0, root_weight.shape[1], (_FOLDS if cross else 1) + 1).astype(int)
        folds = [slice(first, stop) for first, stop in pairwise(edges)]
        parts = [pose(design[:, :, fold]) for fold in folds]
        if previous:
            penalties = parts[0].choose_penalties(sizes, penalties)

        fitted = {"models": models, "knots": knots, "limits": limits, "penalties": penalties}
        fitted |= caution | {"beta": solve(Problems.joined(parts))}
        if not cross:
            return fitted, np.empty(0)
        crossed = []
        for number, fold in enumerate(folds):
            other_folds = Problems.joined(parts[:number] + parts[number + 1 :])
            crossed.append(forecast(solve(other_folds), fold))
        return fitted, x[self._like("load")] + layout.flatten(np.hstack(crossed) / root_weight)


def _like(name: str, half_life_days: float) -> str:
    option = f"like={round(half_life_days * 24)}h)"
    return f"{name[:-1]}, {option}" if name.endswith(")") else f"{name}({option}"


@cache
def _roles(
    names: tuple[str, ...], half_life_days: float
) -> tuple[list[str], dict[str, list[tuple[str, str]]]]:
    """The other profiles of the load; and by source, each variable with its mean on like days."""
    usual = {name: _like(name, half_life_days) for name in ("load", *names)}
    pairs: dict[str, list[tuple[str, str]]] = {}
    for name in names:
        if usual[name] in names:
            pairs.setdefault(source_of(name), []).append((name, usual[name]))
    loads = [name for name in names if source_of(name) == "load" and name not in usual.values()]
    return [name for name in loads if not name.startswith("load(before")], pairs


def _slots(x: Table) -> NDArray[np.intp]:
    return x.get("slot", np.zeros(len(x["weekday"]))).astype(np.intp)


def _quantiles(values: Array) -> Array:
    """Sorting is quicker than the partition that `np.quantile` makes."""
    last = len(values) - 1
    return np.interp(np.multiply(_KNOTS, last), np.arange(last + 1.0), np.sort(values))


def _units(columns: Array, sizes: list[int], noise: float) -> Array:
    """The unit of each column and of the target: the largest root mean square in its group.

    A group that holds only rounding errors gets a unit so large that it counts for nothing. `noise`
    is the size of such errors in the load, which the first three groups and the target measure.
    """
    squares = np.vecdot(columns, columns) / columns.shape[1]
    groups = [*sizes, 1]
    units = np.sqrt(np.maximum.reduceat(squares, np.cumsum(groups) - groups))
    least = np.full(len(groups), 1e-9)
    least[:3] = least[-1] = noise
    return np.where(units > least, units, np.where(least > 0, 1e9 * least, 1)).repeat(groups)

"""A GAM of the weather and the calendar alone, adapted to what it missed on the latest days."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from hplug_core import Array, Fitted, InputError, Setting, Table
from hplug_features.day_types import (
    cautiously,
    check_day_types,
    learn_day_types,
    with_acting_weekday,
)
from hplug_features.shapes import array, entry
from hplug_features.slot_ridge import SlotRidge
from hplug_features.terms import DAY, known_ahead, source_of, with_lead, with_slot

_FLAGS = ("holiday", "bridge", "year_end", "year_end_workday")
_FELT = "temperature(smooth=3h)"
"""The temperature whose effect may differ by season and on days off."""
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
_DAYS_BEFORE = 9
"""The response is learned as it is used: from how a day differs from the last known days."""
_HALF_LIFE_DAYS = 7
_SAME_WEEKDAY, _UNLIKE_DAY, _PAST_HOLIDAY = 1.5, 0.2, 0.3
"""Factors on the weight of an earlier day."""
_STEADY = 0.25
"""A load that stays above this share of its mean responds in proportion to its level."""
_GROWTH = 1.5
"""A refit learns the adaptation anew once it has this many times the rows that it last had."""
_ROWS_IN_CACHE = 2048


class _Roles(NamedTuple):
    """What the variables are for. The load and each driver are given at every earlier time."""

    drivers: tuple[str, ...]
    days: tuple[str, ...]
    """The options that name the same time on earlier days, such as ``"lag=2d"``."""
    latest: tuple[str, ...]
    """Those that name the last known hours."""

    @property
    def ages(self) -> list[int]:
        return [int(day.removeprefix("lag=").removesuffix("d")) for day in self.days]


@attrs.frozen(kw_only=True)
class AdaptedGAM:
    """Learns the response to weather and calendar slowly, and the rest of the load quickly.

    The response, a piecewise linear GAM for each slot, is taken out of the load of the last week
    and the last hours. A ridge for each hour forecasts what remains, and the response is put back.
    So yesterday's heat is not mistaken for a new level, nor a new season's level for weather.
    """

    def variables(self, setting: Setting) -> list[str]:
        if setting.step_seconds > DAY:
            raise InputError('"adapted-gam" needs steps of a day or less. Use "gam".')
        is_daily, short = setting.step_seconds == DAY, int(setting.short_lag.removesuffix("d"))
        drivers = ["weekday", "day_off", *(flag for flag in _FLAGS if flag in setting.calendar)]
        if known_ahead(setting, ["temperature"]):
            drivers += [] if is_daily else ["temperature"]
            drivers += [_FELT, "temperature(smooth=24h)"]
        drivers += known_ahead(setting, ["radiation", *setting.covariates])
        slow = known_ahead(setting, ["radiation", "cloud", "wind", "humidity"])
        drivers += slow if is_daily else [f"{name}(smooth=3h)" for name in slow]

        lags = list(range(short, short + 7))
        if setting.training_days >= 60:
            lags.append((lags[-1] // 7 + 1) * 7)
        names = [_at(name, f"lag={lag}d") for lag in lags for name in ("load", *drivers)]
        for hours in (0,) if is_daily else (0, 3, 14, 24):
            at_cutoff = with_slot(setting, ["load", *drivers])
            names += [_at(name, f"before={hours}h") for name in at_cutoff]
        if setting.training_days >= 330:
            names.append("year_position")
        return with_lead(setting, with_slot(setting, [*drivers, *names]))

    def fit(self, x: Table, y: Array) -> Fitted:
        return self._fit(x, y)[0]

    def refit(self, fitted: Fitted, x: Table, y: Array) -> Fitted:
        """Start from the last penalties. The adaptation changes little, and is mostly kept."""
        return self._fit(x, y, previous=fitted)[0]

    def cross_fit(self, x: Table, y: Array) -> tuple[Fitted, Array]:
        """Also forecast each quarter of the training rows from the other three."""
        return self._fit(x, y, cross=True)

    def predict(self, fitted: Fitted, x: Table) -> Array:
        return cautiously(fitted["day_types"], x, partial(_predict, fitted))

    def check_fitted(self, fitted: Fitted) -> None:
        for models, coefficients in (("slots", "response"), ("hours", "adaptation")):
            numbers = array(fitted, models, None, kind="i")
            count = len(array(fitted, coefficients, None, None))
            if not len(numbers) or numbers.min() < 0 or numbers.max() >= count:
                raise ValueError(f'"{models}" is empty or out of range')
        array(fitted, "profile", len(fitted["response"]))
        check_day_types(fitted)
        for key in ("sizes", "knots", "response_penalties", "adaptation_penalties"):
            array(fitted, key, None)
        entry(fitted, "unit", float)
        entry(fitted, "steady", bool)
        entry(fitted, "adaptation_rows", int)

    def _fit(
        self, x: Table, load: Array, previous: Fitted | None = None, cross: bool = False
    ) -> tuple[Fitted, Array]:
        previous, drivers = previous or {}, _roles(tuple(x)).drivers
        mean = float(np.abs(load).mean()) or 1.0
        fitted: Fitted = {
            "unit": mean / 2,
            "steady": bool(load.min() > _STEADY * mean),
            "day_types": learn_day_types(x, load),
            "knots": np.quantile(x.get(_FELT, 0.0), _KNOTS),
            "sizes": np.array([np.abs(x[name]).max() or 1.0 for name in drivers]),
        }
        y = _transformed(fitted, load)
        left_out = _fit_response(fitted, x, y, previous.get("response_penalties"), cross)

        same_transform = previous.get("steady") == fitted["steady"]
        if same_transform and len(y) < _GROWTH * previous["adaptation_rows"]:
            return previous | fitted, np.empty(0)
        crossed = _fit_adaptation(fitted, x, y, previous.get("adaptation_penalties"), cross)
        return fitted, _as_load(fitted, crossed + left_out) if cross else crossed


def _predict(fitted: Fitted, x: Table) -> Array:
    expected, groups = _expected_and_misses(fitted, x)
    beta = fitted["adaptation"][_models(fitted["hours"], _slots(x))]
    rows = np.concatenate(groups).T.copy()
    return _as_load(fitted, expected + (rows * beta).sum(axis=1))


def _fit_response(fitted: Fitted, x: Table, y: Array, start: Array | None, cross: bool) -> Array:
    """Add the response to `fitted`. With `cross`, give what leaving each row out changes in it."""
    ridge = SlotRidge.of(_slots(x), np.ones(len(y)), most=96, blend_hours=0.8)
    layout, roles = ridge.layout, _roles(tuple(x))
    names = [*roles.drivers, *x.keys() & {"year_position"}]
    groups = list(_terms(fitted, {name: x[name][layout.rows] for name in names}))
    levels = np.array([*(column for group in groups for column in group), y[layout.rows]], float)
    trailing = uniform_filter1d(levels, _DAYS_BEFORE, axis=2, origin=_DAYS_BEFORE // 2)
    last_known = (np.arange(levels.shape[2]) - roles.ages[0]).clip(0)
    design = levels - trailing.take(last_known, axis=2)
    beta, penalties, crossed = ridge.solve(design, [len(group) for group in groups], start, cross)

    def response(columns: Array) -> Array:
        return np.asarray(beta[:, None] @ columns[:-1].swapaxes(0, 1))[:, 0]

    profile = (levels[-1] - response(levels)).mean(axis=1, where=layout.real)
    fitted |= {"slots": ridge.models, "response": beta, "profile": profile}
    fitted["response_penalties"] = penalties
    return crossed - layout.flatten(response(design)) if cross else crossed


def _fit_adaptation(fitted: Fitted, x: Table, y: Array, start: Array | None, cross: bool) -> Array:
    """Add the adaptation to `fitted`. With `cross`, forecast each row from the other quarters."""
    expected, groups = _expected_and_misses(fitted, x)
    ridge = SlotRidge.of(_slots(x), x.get("lead", np.ones(len(y))), most=24, blend_hours=1.2)
    design = np.vstack([*groups, y - expected]).take(ridge.layout.rows, axis=1)
    beta, penalties, crossed = ridge.solve(design, [len(group) for group in groups], start, cross)
    fitted |= {"hours": ridge.models, "adaptation": beta, "adaptation_rows": len(y)}
    fitted["adaptation_penalties"] = penalties
    return expected + crossed if cross else crossed


def _terms(fitted: Fitted, at: Mapping[str, Array]) -> Iterator[list[Array]]:
    """The response's columns, in groups that share a penalty. `at` starts with the drivers."""
    weekday = with_acting_weekday(fitted["day_types"], at)["weekday"]
    yield [weekday == day for day in range(7)]
    if flags := [at[flag] for flag in _FLAGS if flag in at]:
        yield flags
    for name, size in zip(at, fitted["sizes"], strict=False):
        if name in ("weekday", "day_off", *_FLAGS):
            continue
        values = at[name] / size
        yield [values]
        if source_of(name) == "temperature":
            yield [np.maximum(values, knot / size) for knot in fitted["knots"]]
        if name == _FELT:
            warmth = values - np.median(fitted["knots"]) / size
            arms = [warmth, np.abs(warmth)]
            yield [arm * at["day_off"] for arm in arms]
            if "year_position" in at:
                yield [arm * wave for wave in _seasons(at["year_position"]) for arm in arms]


def _response(fitted: Fitted, x: Table, times: Sequence[str], slots: Array) -> Array:
    """The GAM's value at each of these times: (times, rows). `slots` broadcasts to that."""
    drivers = _roles(tuple(x)).drivers
    at = {name: np.array([x[_at(name, time)] for time in times]) for name in drivers}
    if "year_position" in x:
        at["year_position"] = x["year_position"]
    models = _models(fitted["slots"], slots)
    total = np.zeros(at["weekday"].shape) + fitted["profile"][models]
    columns = (column for group in _terms(fitted, at) for column in group)
    for column, beta in zip(columns, fitted["response"].T, strict=True):
        total += column * beta.take(models)
    return np.asarray(total)


def _expected_and_misses(fitted: Fitted, x: Table) -> tuple[Array, list[Array]]:
    """The response plus its mean miss on like days; and how its other misses differ from that.

    Those are groups of columns, (columns, rows) each.
    """
    parts = [
        _of_some_rows(fitted, {name: x[name][first : first + _ROWS_IN_CACHE] for name in x})
        for first in range(0, len(x["weekday"]), _ROWS_IN_CACHE)
    ]
    expected, *groups = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
    return expected, groups


def _of_some_rows(fitted: Fitted, x: Table) -> list[Array]:
    roles = _roles(tuple(x))
    days, latest, age = roles.days, roles.latest, np.array(roles.ages)[:, None]
    zero = np.zeros(len(x["weekday"]))

    def gathered(name: str, times: Sequence[str]) -> Array:
        return np.array([x.get(_at(name, time), zero) for time in times])

    response = _response(fitted, x, ("", *days), x.get("slot", zero))
    daily = _transformed(fitted, gathered("load", days)) - response[1:]
    recent = _transformed(fitted, gathered("load", latest))
    recent -= _response(fitted, x, latest, gathered("slot", latest))

    alike = (gathered("day_off", days) > 0.5) == (x["day_off"] > 0.5)
    weights = 0.5 ** (age / _HALF_LIFE_DAYS) * np.where(age % 7, 1, _SAME_WEEKDAY)
    weights = weights * np.where(alike, 1, _UNLIKE_DAY)
    weights *= np.where(gathered("holiday", days) > x.get("holiday", zero), _PAST_HOLIDAY, 1)
    # Python's sum adds in one order, however many rows there are.
    usual = sum(weights * daily) / sum(weights)
    drift = [zero + 1, *(_seasons(x["year_position"]) if "year_position" in x else ())]
    daily -= usual
    return [response[0] + usual, daily, daily[:2] * alike[:2], recent - usual, np.array(drift)]


def _transformed(fitted: Fitted, load: Array) -> Array:
    """The inverse sinh is like a logarithm, but copes with a load that later falls to zero."""
    return np.asarray(
        np.arcsinh(load / fitted["unit"]) if fitted["steady"] else load / fitted["unit"]
    )


def _as_load(fitted: Fitted, y: Array) -> Array:
    """Undo `_transformed`. The limit, 200 million units, only keeps the sinh finite."""
    return np.asarray(fitted["unit"] * (np.sinh(y.clip(-20, 20)) if fitted["steady"] else y))


def _seasons(year_position: Array) -> list[Array]:
    return [np.sin(2 * np.pi * year_position), np.cos(2 * np.pi * year_position)]


def _slots(x: Table) -> NDArray[np.intp]:
    return x.get("slot", np.zeros(len(x["weekday"]))).astype(np.intp)


def _models(of_slot: NDArray[np.intp], slots: NDArray[np.generic]) -> NDArray[np.intp]:
    return of_slot[slots.astype(np.intp) % len(of_slot)]


@cache
def _at(name: str, option: str) -> str:
    """The variable at another time."""
    if not option:
        return name
    return f"{name[:-1]}, {option})" if "(smooth=" in name else f"{name}({option})"


@cache
def _roles(names: tuple[str, ...]) -> _Roles:
    times = [name[len("load(") : -1] for name in names if name.startswith("load(")]
    days = tuple(time for time in times if time.startswith("lag="))
    drivers = tuple(name for name in names if _at(name, days[0]) in names)
    return _Roles(drivers, days, tuple(times[len(days) :]))

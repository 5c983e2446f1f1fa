"""The tables of a study file, with their keys, types and defaults."""

import datetime as dt
import re
from typing import Any, Literal

import attrs
from attrs.validators import deep_iterable, ge, gt, le, lt, optional

from hplug_core.errors import listing
from hplug_core.files import ReadOptions
from hplug_core.files.services import names_service, place_of
from hplug_core.time.calendar import find_categories, find_place
from hplug_core.time.duration import DAY, HOUR, Duration, is_duration
from hplug_core.time.schedule import Schedule
from hplug_core.urls import is_url, with_query

DELAY = "24h"
FILE_KEYS = {
    "data": ("load", "meters", "weather", "weather_forecasts", "forecasts", "covariates"),
    "hierarchy": ("summing", "constraints"),
}
"""The keys that take a path, a glob or a list of them; from Python, a DataFrame too."""
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?")


@attrs.frozen(kw_only=True, eq=False)
class Data(ReadOptions):
    """The ``[data]`` table: the files, the place, and the options for reading the files."""

    load: Any
    query: str | None = None
    """The SQL that gives the load, if `load` is the URL of a database."""
    meters: Any = None
    weather: Any = None
    at: str | tuple[float, float] | None = None
    """The latitude and longitude to ask a weather service about."""
    weather_forecasts: Any = None
    forecasts: Any = None
    covariates: Any = None
    known_ahead: tuple[str, ...] = ()
    holidays: Any = None
    active: tuple[str, str] | None = None
    country: str | None = None
    subdivision: str | None = None
    holiday_categories: tuple[str, ...] | None = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        find_categories(find_place(self.country, self.subdivision)[0], self.holiday_categories)
        if self.at is not None:
            place_of(self.at)
        has_file = not (self.weather is None or names_service(self.weather))
        if self.asks_service and (has_file or self.weather_forecasts is not None):
            raise ValueError(
                "takes the weather from files or from a service, not both. Leave out the files, "
                "or the place and the service's name."
            )
        if self.query is not None and not is_url(self.load):
            raise ValueError("query needs the URL of a database as its load.")
        if self.active and self.meters is None:
            raise ValueError(
                'active names two columns of the meters, so it needs the key "meters".'
            )
        if self.known_ahead and self.covariates is None:
            raise ValueError('known_ahead names covariates, so it needs the key "covariates".')

    @property
    def asks_service(self) -> bool:
        return self.at is not None or names_service(self.weather)

    @property
    def load_source(self) -> Any:
        """`load`, with any `query`."""
        return self.load if self.query is None else with_query(self.load, self.query)

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**{name: getattr(self, name) for name in attrs.fields_dict(ReadOptions)})


@attrs.frozen(kw_only=True)
class Periods:
    """The ``[periods]`` table. Each period includes its first and last day."""

    train: tuple[dt.date, dt.date] | None = None
    """If None, both periods are chosen once the load is read."""
    evaluate: tuple[dt.date, dt.date] | None = None
    delay: str = attrs.field(default=DELAY, validator=is_duration)

    def __attrs_post_init__(self) -> None:
        for name, period in (("train", self.train), ("evaluate", self.evaluate)):
            if period and period[1] < period[0]:
                raise ValueError(f"{name} ends on {period[1]}, before it starts on {period[0]}.")
            if period and not (period[0].year > 1700 and period[1].year < 2200):
                raise ValueError(f"{name} = [{period[0]}, {period[1]}] has a mistyped year.")
        if self.train and self.evaluate and self.evaluate[0] <= self.train[1]:
            raise ValueError(
                f"evaluate starts on {self.evaluate[0]} and so overlaps or precedes train, which "
                f"ends on {self.train[1]}. Start it later."
            )
        if not Duration.parse(self.delay).mean_seconds:
            raise ValueError("delay must be at least one step.")

    @property
    def training(self) -> tuple[dt.date, dt.date]:
        """`train`, once it is settled."""
        assert self.train is not None
        return self.train

    def in_words(self) -> str:
        trained = f"Models are trained on {self.training[0]} to {self.training[1]}"
        if self.evaluate is None:
            return f"{trained}."
        return f"{trained}, and a backtest scores {self.evaluate[0]} to {self.evaluate[1]}."


@attrs.frozen(kw_only=True)
class Issuing:
    """The ``[schedule]`` table."""

    issue: tuple[str | dt.time, ...]
    days_ahead: int | None = attrs.field(default=None, validator=optional([ge(0), le(366)]))
    horizon: str | None = attrs.field(default=None, validator=is_duration)
    latency: str | dict[str, str] = "0h"
    beyond_weather: Literal["last-day", "past-years"] = "last-day"
    """What stands in for the weather that no run reaches."""

    def __attrs_post_init__(self) -> None:
        if self.days_ahead is not None and self.horizon is not None:
            raise ValueError("takes days_ahead or horizon, not both.")
        if self.resolved.horizon == 0:
            raise ValueError("horizon must be longer than zero.")

    @property
    def resolved(self) -> Schedule:
        horizon = None if self.horizon is None else _seconds("horizon", self.horizon)
        days = 1 if horizon is None and self.days_ahead is None else self.days_ahead
        times, every_days = self._times()
        return Schedule(times, every_days, days, horizon, max(self.latencies.values(), default=0))

    @property
    def latencies(self) -> dict[str, int]:
        """In seconds, by the keys of the table. A lone length is the ``default``."""
        table = {"default": self.latency} if isinstance(self.latency, str) else self.latency
        seconds = {}
        for key, text in table.items():
            name = "latency" if isinstance(self.latency, str) else f"latency.{key}"
            try:
                Duration.parse(str(text))
            except ValueError as error:
                raise ValueError(f"{name} = {error}") from None
            seconds[str(key)] = _seconds(name, text)
        return seconds

    def _times(self) -> tuple[tuple[int, ...], int]:
        """The seconds since midnight, and the days from one day of issues to the next."""
        texts = [str(time).strip() for time in self.issue]
        clocks = [_CLOCK.fullmatch(text) for text in texts]
        if texts and all(clocks):
            return tuple(
                sorted({HOUR * int(clock[1]) + 60 * int(clock[2]) for clock in clocks if clock})
            ), 1
        if len(texts) != 1 or not texts[0][-1:].isalpha() or texts[0].lower().endswith("m"):
            raise ValueError(
                'issue must be a time such as "09:00", a list of times, or a length such as '
                f'"1h", not {listing(texts) or "an empty list"}.'
            )
        every = _seconds("issue", texts[0])
        if every < 60 or (DAY % every and every % DAY):
            raise ValueError(
                f'issue = "{texts[0]}" must divide a day into whole minutes, or be whole days.'
            )
        return tuple(range(0, DAY, every)), max(every // DAY, 1)


def _seconds(key: str, text: str) -> int:
    length = Duration.parse(text)
    if length.months or length.seconds > 366 * DAY:
        raise ValueError(f'{key} = "{text}" must be in weeks or less, and at most a year.')
    return length.seconds


@attrs.frozen(kw_only=True, eq=False)
class Structure:
    """The ``[hierarchy]`` table."""

    shape: Literal["crossed", "nested", "side-by-side"] | None = None
    levels: tuple[tuple[str, ...], ...] | None = None
    summing: Any = None
    constraints: Any = None
    tags: dict[str, Any] | None = None
    """The nodes of each level of a given summing matrix."""

    def __attrs_post_init__(self) -> None:
        keys = ("shape", "levels", "summing", "constraints")
        if len(given := [key for key in keys if getattr(self, key) is not None]) > 1:
            raise ValueError(f"takes {given[0]} or {given[1]}, not both.")
        if self.tags is not None and self.summing is None:
            raise ValueError("tags needs a summing matrix.")

    @property
    def is_given(self) -> bool:
        return self.summing is not None or self.constraints is not None


@attrs.frozen(kw_only=True)
class Cleaning:
    """The ``[cleaning]`` table."""

    max_missing: int | None = attrs.field(default=None, validator=optional(ge(0)))
    min_group: dict[str, int] = attrs.field(factory=dict)
    short_gap: str = attrs.field(default="3h", validator=is_duration)
    filled_share: float = attrs.field(default=0.05, validator=[ge(0), le(1)])
    screen: bool = True
    revise: str = attrs.field(default="14d", validator=is_duration)
    retire: str = attrs.field(default="14d", validator=is_duration)

    def __attrs_post_init__(self) -> None:
        if not all(type(size) is int for size in self.min_group.values()):
            raise ValueError("min_group must give whole numbers, as in { region = 20 }.")


@attrs.frozen(kw_only=True)
class IntervalLevels:
    """The ``[intervals]`` table."""

    levels: tuple[float, ...] = attrs.field(
        default=(90,), validator=deep_iterable([gt(0), lt(100)])
    )
    quantiles: tuple[float, ...] = ()
    paths: int = attrs.field(default=0, validator=ge(0))
    use: Any = None
    """The quantile learner, as any component is specified. None is the default one."""

    def __attrs_post_init__(self) -> None:
        if shares := [level for level in self.levels if level < 1]:
            raise ValueError(f"levels are in percent: write {100 * shares[0]:g}, not {shares[0]}.")
        if wrong := [share for share in self.quantiles if not 0 < share < 1]:
            hint = f": write {wrong[0] / 100:g}, not" if 1 < wrong[0] < 100 else ", unlike"
            raise ValueError(f"quantiles must lie strictly between 0 and 1{hint} {wrong[0]:g}.")
        if len({f"{100 * share:g}" for share in self.quantiles}) < len(set(self.quantiles)):
            raise ValueError("quantiles must differ within six digits, which name their columns.")


@attrs.frozen(kw_only=True, eq=False)
class Scoring:
    """The ``[scores]`` table."""

    metrics: tuple[Any, ...] = ()

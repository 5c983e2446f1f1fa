"""Daily operation: fit once, then update and forecast."""

import datetime as dt
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Self

import attrs
import pandas as pd

from hplug_core.daily.alarms import JUMP, doubted_meters, jumped_errors, stale_feed
from hplug_core.daily.files import read_tables
from hplug_core.daily.fitting import fit_study
from hplug_core.daily.issue import Issue
from hplug_core.daily.learning import context_of, horizon_of, journal_of, renewed
from hplug_core.daily.live import write_live
from hplug_core.daily.status import Status
from hplug_core.daily.updating import Arrival, Update, take
from hplug_core.drafting.opening import Subject
from hplug_core.engine.issuing import forecast_issue, naming_the_issue, rows_of_issue
from hplug_core.files import Source, read_meters
from hplug_core.files.formats.offered import readers_of
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.suspects import announce
from hplug_core.plugins.registry import Registry
from hplug_core.results.issue_tables import IssueTables
from hplug_core.runtime.notices import collect_notices
from hplug_core.runtime.progress import watching
from hplug_core.runtime.workers import open_workers
from hplug_core.state.file import Saved, check_state_path, load_state, save_state
from hplug_core.state.lock import locked

LOCK_WAIT = 60.0


class Forecaster:
    """A running forecaster. Get one from `fit` or `load`.

    It is the backtest's engine, so fed the same data it gives the same forecasts.
    """

    def __init__(self, saved: Saved, registry: Registry | None = None) -> None:
        self._saved, self._registry = saved, registry

    @classmethod
    def fit(
        cls,
        study: Subject,
        *,
        until: dt.date | str | None = None,
        registry: Registry | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
    ) -> Self:
        """Train, then learn online to the end of the local day `until`, or of the load."""
        with watching(progress), collect_notices(), open_workers(workers, scheduler):
            return cls(fit_study(study, until, registry), registry)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, registry: Registry | None = None) -> Self:
        """Open a state file. It holds only data, and needs none of the training files."""
        registry = registry or Registry()
        return cls(load_state(Path(path), registry), registry)

    @classmethod
    @contextmanager
    def editing(
        cls,
        path: str | os.PathLike[str],
        *,
        registry: Registry | None = None,
        wait: float = LOCK_WAIT,
    ) -> Iterator[Self]:
        """Lock a state file, load it, and save it if it changed and the block raised nothing."""
        if not Path(path).is_file():
            cls.load(path)  # Says what is wrong, and leaves no lock file behind.
        with locked(Path(path), wait):
            forecaster = cls.load(path, registry=registry)
            before = forecaster._saved
            yield forecaster
            if forecaster._saved is not before:
                save_state(forecaster._saved, Path(path))

    def save(self, path: str | os.PathLike[str], *, wait: float = LOCK_WAIT) -> None:
        """Write the state atomically, under its lock."""
        check_state_path(Path(path))
        with locked(Path(path), wait):
            save_state(self._saved, Path(path))

    @property
    def hierarchy(self) -> Hierarchy:
        return self._saved.engine.hierarchy

    @property
    def last_observation(self) -> pd.Timestamp:
        engine = self._saved.engine
        return engine.timeline.grid.time(engine.position - 1)

    def status(self) -> Status:
        return Status.of(self._saved)

    def check(
        self,
        *,
        now: dt.datetime | str | None = None,
        max_age: str | None = None,
        jump: float = JUMP,
    ) -> list[str]:
        """A sentence for each sign of a stale feed, a jump in errors, or a meter off its scale.

        By default the last reading may be as old as the latency and one and a half gaps between
        issues. Errors have jumped when the last two days' are `jump` times the usual ones.
        """
        engine = self._saved.engine
        return (
            stale_feed(engine, now, max_age) + jumped_errors(engine, jump) + doubted_meters(engine)
        )

    def report(
        self,
        path: str | os.PathLike[str],
        weather: Source | None = None,
        forecasts: Source | None = None,
        *,
        now: dt.datetime | str | None = None,
        **options: Any,
    ) -> None:
        """Write a page of the latest forecast, recent errors, drift and the feed's faults.

        `now` is as for `check`, and the rest as for `forecast`. If none of those is given and the
        forecast needs one, the page says so in its place.
        """
        strict = any(value is not None for value in (weather, forecasts, *options.values()))
        latest = partial(self.forecast, weather, forecasts, **options)
        write_live(self._saved, Path(path), latest, strict, self.check(now=now))

    def update(
        self,
        load: Source,
        weather: Source | None = None,
        forecasts: Source | None = None,
        *,
        weather_forecasts: Source | None = None,
        covariates: Source | None = None,
        meters: Source | None = None,
        keep_first: bool = False,
        trust: str | Iterable[str] = (),
        accept_gap: bool = False,
        trust_weather: bool = False,
        read_as: Mapping[str, Any] | None = None,
        workers: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
    ) -> Update:
        """Learn from new readings, and apply late and revised ones. On an error, nothing changes.

        `weather`, `covariates` and `forecasts` (base forecasts made elsewhere) must cover the new
        steps. `meters` is a new table of all meters. `keep_first` ignores corrections, and
        `trust_weather` skips the weather's screen. `read_as` changes keys of ``[data]``, such as
        ``date_format``, for these files alone. `trust` names meters whose change is real, and
        `accept_gap` says that a jump in the dates is right.
        """
        saved, feed = self._saved, self._saved.feed
        with (
            watching(progress),
            collect_notices() as notices,
            readers_of(self._registry),
            open_workers(workers, scheduler),
        ):
            native = feed.native(load, read_as)
            meter_table = (
                None if meters is None else feed.read(partial(read_meters, meters), read_as)
            )
            tables = read_tables(
                saved,
                read_as,
                weather=weather,
                weather_forecasts=weather_forecasts,
                covariates=covariates,
                forecasts=forecasts,
            )
            arrival = Arrival(
                feed.at_study_step(native),
                tables,
                meter_table,
                keep_first,
                trust_weather,
                trust=(trust,) if isinstance(trust, str) else tuple(map(str, trust)),
                accept_gap=accept_gap,
            )
            saved, update = take(renewed(saved), arrival)
            held = feed.holding(native, *horizon_of(saved.engine))
            self._saved = saved if held is feed else attrs.evolve(saved, feed=held)
        return attrs.evolve(update, notices=notices)

    def forecast(
        self,
        weather: Source | None = None,
        forecasts: Source | None = None,
        *,
        issued: dt.datetime | str | None = None,
        weather_forecasts: Source | None = None,
        covariates: Source | None = None,
        trust_weather: bool = False,
        read_as: Mapping[str, Any] | None = None,
        workers: int | None = None,
    ) -> pd.DataFrame:
        """Forecast every node for one issue, or one delay past the last reading, changing nothing.

        `issued` defaults to the issue that the last reading serves. The columns are ``unique_id,
        ds, forecast`` and the intervals and quantiles, with ``issued, cutoff`` on a schedule.
        """
        return self.issue(
            weather,
            forecasts,
            issued=issued,
            weather_forecasts=weather_forecasts,
            covariates=covariates,
            trust_weather=trust_weather,
            read_as=read_as,
            workers=workers,
        ).forecasts

    def issue(
        self,
        weather: Source | None = None,
        forecasts: Source | None = None,
        *,
        issued: dt.datetime | str | None = None,
        weather_forecasts: Source | None = None,
        covariates: Source | None = None,
        trust_weather: bool = False,
        read_as: Mapping[str, Any] | None = None,
        workers: int | None = None,
    ) -> Issue:
        """As `forecast`, with the daily sums and peaks and the paths too."""
        with collect_notices(), readers_of(self._registry), open_workers(workers):
            rows = rows_of_issue(self._saved.engine, issued)
            saved = renewed(self._saved)
            engine = saved.engine
            intake = saved.intake.copy()
            tables = read_tables(
                saved,
                read_as,
                weather=weather,
                weather_forecasts=weather_forecasts,
                covariates=covariates,
                forecasts=forecasts,
            )
            if not trust_weather:
                steps = range(rows.targets[0], rows.targets[-1] + 1)
                tables, flagged = intake.screened(tables, engine.timeline.grid, steps)
                announce(flagged)
            context = context_of(saved, intake)
            with naming_the_issue(engine, rows) if issued is None else nullcontext():
                result = forecast_issue(engine, journal_of(saved), context, tables, rows)
            engine.meters.report_silence(engine.position)
        return Issue(IssueTables(saved.recipe, engine.hierarchy, engine.timeline, result))

"""Daily operation: fit once, then update and forecast."""

import datetime as dt
import inspect
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import attrs
import pandas as pd
from scipy import sparse

from hplug_core.daily.alarms import JUMP
from hplug_core.daily.changes import update_change
from hplug_core.daily.fetching import with_expected_weather, with_past_weather
from hplug_core.daily.files import read_tables
from hplug_core.daily.fitting import fit_change, fit_study
from hplug_core.daily.inputs import Change, Inputs, MeterLoad, inputs_of, tables_of
from hplug_core.daily.issue import Issue
from hplug_core.daily.learning import horizon_of, renewed
from hplug_core.daily.making import make_issue, without_holidays
from hplug_core.daily.monitoring import Monitor
from hplug_core.daily.outputs import checked_targets, deliver
from hplug_core.daily.refitting import read_files, refit_study
from hplug_core.daily.remembering import Remembered, remembered_by
from hplug_core.daily.status import Status
from hplug_core.daily.updating import Arrival, Update, take
from hplug_core.drafting.opening import Subject
from hplug_core.engine.issuing import rows_of_issue
from hplug_core.files import Source, read_meters
from hplug_core.files.formats.offered import readers_of
from hplug_core.hierarchy import Hierarchy
from hplug_core.plugins.extensions import Extension, build_extensions, installed_extensions
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import collect_notices, muted, notify
from hplug_core.runtime.progress import watching
from hplug_core.runtime.workers import open_workers
from hplug_core.state.file import Saved, check_state_path, load_state, save_state
from hplug_core.state.lock import lock_state
from hplug_core.study.describing import describe_study
from hplug_core.study.study import Study

LOCK_WAIT = 60.0


class Forecaster:
    """A running forecaster. Get one from `fit` or `load`.

    It is the backtest's engine, so fed the same data it gives the same forecasts.
    """

    def __init__(self, saved: Saved, registry: Registry | None = None, **options: Any) -> None:
        self._saved, self._registry, self._options = saved, registry, options
        self._offers = installed_extensions()
        self._path: Path | None = None
        self._changes: list[Change] = []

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
        **options: Any,
    ) -> Self:
        """Train, then learn online to the end of the local day `until`, or of the load.

        `options` are those of extensions, such as ``record=False``, and hold for all its jobs.
        """
        keeps_inputs = _keep_inputs(build_extensions(installed_extensions(), options))
        with watching(progress), collect_notices() as notices, open_workers(workers, scheduler):
            saved, change = fit_study(study, until, registry, keeps_inputs)
        forecaster = cls(saved, registry, **options)
        forecaster._changes.append(attrs.evolve(change, notices=notices))
        return forecaster

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, registry: Registry | None = None, **options: Any
    ) -> Self:
        """Open a state file. It holds only data, and needs none of the training files."""
        registry = registry or Registry()
        forecaster = cls(load_state(Path(path), registry), registry, **options)
        forecaster._path = Path(path).absolute()
        return forecaster

    @classmethod
    @contextmanager
    def editing(
        cls,
        path: str | os.PathLike[str],
        *,
        registry: Registry | None = None,
        wait: float = LOCK_WAIT,
        **options: Any,
    ) -> Iterator[Self]:
        """Lock a state file, load it, and save it if it changed and the block raised nothing."""
        if not Path(path).is_file():
            cls.load(path)  # Says what is wrong, and leaves no lock file behind.
        with lock_state(Path(path), wait):
            forecaster = cls.load(path, registry=registry, **options)
            before = forecaster._saved
            yield forecaster
            if forecaster._saved is not before or forecaster._changes:
                forecaster._write(Path(path), is_new=forecaster._saved is not before)

    def save(self, path: str | os.PathLike[str], *, wait: float = LOCK_WAIT) -> None:
        """Write the state atomically, under its lock."""
        check_state_path(Path(path))
        with lock_state(Path(path), wait):
            self._write(Path(path), is_new=True)

    def _write(self, path: Path, is_new: bool) -> None:
        with ExitStack() as stack:
            for extension in reversed(self._extensions()):
                stack.enter_context(extension.saving(self, path, tuple(self._changes)))
            if is_new:
                save_state(self._saved, path)
        self._path, self._changes = path.absolute(), []

    def _extensions(self, **options: Any) -> list[Extension]:
        return build_extensions(self._offers, self._options | options)

    @property
    def path(self) -> Path | None:
        """The state file that it was last loaded from or saved to."""
        return self._path

    @property
    def origin(self) -> str:
        """A digest of the fit that it stems from. It is empty in a state of format 1 or 2."""
        return self._saved.origin

    def table(self, name: str) -> dict[str, Any]:
        """The study's table that the extension of this name owns, as the study gave it."""
        return dict(self._saved.extensions.get(name, {}))

    @property
    def meters(self) -> tuple[str, ...]:
        return self._saved.engine.meters.ids

    @property
    def membership(self) -> sparse.csr_array:
        """(nodes, meters): each meter's weight in each node."""
        return self._saved.engine.meters.membership

    @property
    def hierarchy(self) -> Hierarchy:
        return self._saved.engine.hierarchy

    @property
    def last_observation(self) -> pd.Timestamp:
        engine = self._saved.engine
        return engine.timeline.grid.time(engine.received - 1)

    @property
    def end(self) -> pd.Timestamp:
        """When the last step with a reading ends."""
        engine = self._saved.engine
        return engine.timeline.grid.time(engine.received)

    @property
    def step(self) -> str:
        """The length of its steps, such as "30min", "1d" or "1mo"."""
        return str(self._saved.engine.timeline.grid.step)

    def steps_since(self, time: pd.Timestamp) -> pd.DatetimeIndex:
        """The starts of its steps from `time` on, up to the last one with a reading."""
        grid = self._saved.engine.timeline.grid
        positions, is_exact = grid.locate(pd.DatetimeIndex([time]))
        return grid.times(int(positions[0]) + (not is_exact[0]), self._saved.engine.received)

    @property
    def unit(self) -> str | None:
        """The load's unit, from ``[data] unit`` or the header of the training load."""
        return self._saved.feed.options.unit

    def recent_load(self) -> pd.DataFrame:
        """Each node's load in the last 28 days, as it now stands, with NaN where unobserved."""
        return self._monitor().load

    def status(self, **options: Any) -> Status:
        return self._monitor(**options).status()

    def check(
        self,
        *,
        now: dt.datetime | str | None = None,
        max_age: str | None = None,
        jump: float = JUMP,
        **options: Any,
    ) -> list[str]:
        """A sentence for each sign of a stale feed, a jump in errors, or a meter off its scale.

        By default the last reading may be as old as the latency and one and a half gaps between
        issues. Errors have jumped when the last two days' are `jump` times the usual ones.
        Extensions add their own alarms.
        """
        return self._monitor(**options).alarms(now, max_age, jump)

    def _monitor(self, **options: Any) -> Monitor:
        return Monitor(self, self._saved, self._extensions(**options))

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
        own = inspect.signature(self.preview).parameters
        monitor = self._monitor(**{name: options[name] for name in options if name not in own})
        files = [weather, forecasts, *(options[name] for name in options if name in own)]
        monitor.write_page(
            Path(path),
            partial(self.preview, weather, forecasts, **options),
            has_files=any(file is not None for file in files),
            alarms=monitor.alarms(now, None, JUMP),
        )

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
            readings = feed.at_study_step(native)
            tables = with_past_weather(saved, tables, readings)
            delivered = inputs_of(tables, load=MeterLoad.of(readings), meters=meter_table)
            inputs = self._amended(delivered)
            if inputs.load is not None and inputs.load is not delivered.load:
                readings = readings.filled_by(inputs.load.read, readings.steps)
            arrival = Arrival(
                readings,
                tables_of(inputs),
                inputs.meters,
                keep_first,
                trust_weather,
                trust=(trust,) if isinstance(trust, str) else tuple(map(str, trust)),
                accept_gap=accept_gap,
            )
            before = saved
            saved, update = take(renewed(saved), arrival)
            held = feed.holding(native, *horizon_of(saved.engine))
        update = attrs.evolve(update, notices=notices)
        if extensions := self._extensions():
            kept = delivered if _keep_inputs(extensions) else Inputs()
            self._changes.append(update_change(before, saved, arrival, update, kept))
        self._saved = saved if held is feed else attrs.evolve(saved, feed=held)
        return update

    def read(self, study: Study, keys: Collection[str]) -> Inputs:
        """A study's files under these keys, such as "load" and "weather", read for `refit`."""
        with readers_of(self._registry):
            return read_files(self._saved, study, keys)

    def refit(
        self,
        study: Study,
        history: Inputs,
        added: Inputs | None = None,
        *,
        workers: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
    ) -> None:
        """Become the study's model, fitted on `history` in place of the study's own files.

        `added` is the part of that history which was never delivered before.
        """
        with watching(progress), collect_notices() as notices, open_workers(workers, scheduler):
            saved = refit_study(self._saved, study, self._amended(history), self._registry)
        described = describe_study(study, self._registry)
        change = fit_change("refit", saved, described, added or Inputs())
        self._saved = saved
        self._changes.append(attrs.evolve(change, notices=notices))

    def _amended(self, inputs: Inputs) -> Inputs:
        for extension in reversed(self._extensions()):
            inputs = extension.amended(self, inputs)
        return inputs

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
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast every node for one issue, or one delay past the last reading.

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
            **options,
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
        out: str | os.PathLike[str] | None = None,
        daily: str | os.PathLike[str] | None = None,
        weekly: str | os.PathLike[str] | None = None,
        monthly: str | os.PathLike[str] | None = None,
        paths: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Issue:
        """As `forecast`, with the daily sums and peaks and the paths too.

        Its tables are written to whichever of `out`, `daily` and the rest are given.
        """
        extensions = self._extensions(**options)
        files = [self._path, weather, forecasts, weather_forecasts, covariates]
        given = {"forecasts": out, "daily": daily, "paths": paths}
        given |= {"weekly": weekly, "monthly": monthly}
        targets = checked_targets(extensions, given, files)
        issue = self.preview(
            weather,
            forecasts,
            issued=issued,
            weather_forecasts=weather_forecasts,
            covariates=covariates,
            trust_weather=trust_weather,
            read_as=read_as,
            workers=workers,
            **options,
        )
        with collect_notices() as notices:
            deliver(self, issue, targets, extensions)
        issue.notices.extend(notices)
        return issue

    def preview(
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
        **options: Any,
    ) -> Issue:
        """What `issue` would give, without its counting as issued."""
        with collect_notices() as notices, readers_of(self._registry), open_workers(workers):
            rows = rows_of_issue(self._saved.engine, issued)
            saved = renewed(self._saved)
            inputs = self.read_conditions(
                weather,
                forecasts,
                weather_forecasts=weather_forecasts,
                covariates=covariates,
                read_as=read_as,
            )
            tables = with_expected_weather(
                saved, tables_of(inputs), rows, is_named=issued is not None
            )
            if unit := (read_as or {}).get("unit"):
                saved = attrs.evolve(saved, feed=saved.feed.with_unit(str(unit)))
            make: Callable[[Inputs], Issue] = partial(
                make_issue, saved, rows, named=issued is not None, screens=not trust_weather
            )
            for extension in self._extensions(**options):
                make = partial(extension.issue, self, make=make)
            issue = make(inputs_of(tables))
            if issue.is_recomputed:
                notify(
                    f"This is a recomputation of the issue of {issue.time}, and may differ from "
                    "what was issued then: the state has since reached the next issue's cutoff."
                )
        return attrs.evolve(issue, notices=notices)

    def read_conditions(
        self,
        weather: Source | None = None,
        forecasts: Source | None = None,
        *,
        weather_forecasts: Source | None = None,
        covariates: Source | None = None,
        read_as: Mapping[str, Any] | None = None,
    ) -> Inputs:
        """An issue's files, read as the study's were."""
        with readers_of(self._registry):
            tables = read_tables(
                self._saved,
                read_as,
                weather=weather,
                weather_forecasts=weather_forecasts,
                covariates=covariates,
                forecasts=forecasts,
            )
        return inputs_of(tables)

    def what_if(
        self, inputs: Inputs, *, issued: dt.datetime | str | None = None, holidays: bool = True
    ) -> Issue:
        """The engine's own answer to these inputs, with no screen, extension or notice.

        Without `holidays`, every day that is forecast is an ordinary one.
        """
        with muted(), open_workers(None):
            rows, saved = rows_of_issue(self._saved.engine, issued), renewed(self._saved)
            saved = saved if holidays else without_holidays(saved, rows)
            issue = make_issue(saved, rows, inputs, named=True, screens=False)
        return issue.edited(hypothetical=True)

    def remembered(self) -> Remembered:
        return remembered_by(self._saved)


def _keep_inputs(extensions: list[Extension]) -> bool:
    return any(extension.keeps_inputs for extension in extensions)

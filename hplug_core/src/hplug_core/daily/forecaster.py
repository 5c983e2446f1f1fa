"""Daily operation: fit once, then update and forecast."""

import datetime as dt
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import attrs
import pandas as pd

from hplug_core.daily.alarms import JUMP
from hplug_core.daily.changes import update_change
from hplug_core.daily.fetching import with_past_weather
from hplug_core.daily.files import read_tables
from hplug_core.daily.fitting import fit_change, fit_study
from hplug_core.daily.inputs import Change, Inputs, MeterLoad, inputs_of, tables_of
from hplug_core.daily.issue import Issue
from hplug_core.daily.learning import horizon_of, renewed
from hplug_core.daily.making import IssueRequest, issue_for
from hplug_core.daily.monitoring import Monitor
from hplug_core.daily.outputs import checked_targets, deliver
from hplug_core.daily.refitting import refit_study
from hplug_core.daily.status import Status
from hplug_core.daily.updating import Arrival, Update, take
from hplug_core.daily.view import StateView
from hplug_core.drafting.opening import Subject
from hplug_core.files import Source, read_meters
from hplug_core.files.formats.offered import readers_of
from hplug_core.plugins.extensions import Extension, build_extensions
from hplug_core.plugins.registry import Registry
from hplug_core.runtime.notices import collect_notices
from hplug_core.runtime.progress import watching
from hplug_core.runtime.workers import open_workers
from hplug_core.state.file import Saved, check_state_path, load_state, save_state
from hplug_core.state.lock import lock_state
from hplug_core.study.describing import describe_study
from hplug_core.study.study import Study

LOCK_WAIT = 60.0


class Forecaster(StateView):
    """A running forecaster. Get one from `fit` or `load`.

    It is the backtest's engine, so fed the same data it gives the same forecasts.
    """

    def __init__(self, saved: Saved, registry: Registry | None = None, **options: Any) -> None:
        super().__init__(saved, registry)
        self._options, self._extensions = options, build_extensions(options)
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
        keeps_inputs = _keep_inputs(build_extensions(options))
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
            for extension in reversed(self._extensions):
                stack.enter_context(extension.saving(self, path, tuple(self._changes)))
            if is_new:
                save_state(self._saved, path)
        self._path, self._changes = path.absolute(), []

    def _extensions_with(self, options: Mapping[str, Any]) -> list[Extension]:
        return build_extensions(self._options | dict(options)) if options else self._extensions

    def recent_load(self) -> pd.DataFrame:
        """Each node's load in the last 28 days, as it now stands, with NaN where unobserved."""
        return Monitor(self, self._saved, self._extensions).load

    def status(self, **options: Any) -> Status:
        return Monitor(self, self._saved, self._extensions_with(options)).status()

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
        return Monitor(self, self._saved, self._extensions_with(options)).alarms(now, max_age, jump)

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
        request, options = IssueRequest.among(weather, forecasts, options)
        extensions = self._extensions_with(options)
        preview = partial(self._preview, request, extensions)
        has_files = request.issued is not None or bool(request.files)
        Monitor(self, self._saved, extensions).write_page(Path(path), preview, has_files, now)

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
            tables = read_tables(saved, weather, forecasts, weather_forecasts, covariates, read_as)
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
        if self._extensions:
            kept = delivered if _keep_inputs(self._extensions) else Inputs()
            self._changes.append(update_change(before, saved, arrival, update, kept))
        self._saved = saved if held is feed else attrs.evolve(saved, feed=held)
        return update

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
        for extension in reversed(self._extensions):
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
        request = IssueRequest(
            weather,
            forecasts,
            issued,
            weather_forecasts,
            covariates,
            trust_weather,
            read_as,
            workers,
        )
        extensions = self._extensions_with(options)
        given = {"forecasts": out, "daily": daily, "paths": paths}
        given |= {"weekly": weekly, "monthly": monthly}
        targets = checked_targets(extensions, given, [self._path, *request.files])
        issue = self._preview(request, extensions)
        with collect_notices() as notices:
            deliver(self, issue, targets, extensions)
        issue.notices.extend(notices)
        return issue

    def preview(
        self, weather: Source | None = None, forecasts: Source | None = None, **options: Any
    ) -> Issue:
        """What `issue` would give for the arguments of `forecast`. It does not count as issued."""
        request, options = IssueRequest.among(weather, forecasts, options)
        return self._preview(request, self._extensions_with(options))

    def _preview(self, request: IssueRequest, extensions: list[Extension]) -> Issue:
        surrounders = [partial(extension.issue, self) for extension in extensions]
        with readers_of(self._registry):
            return issue_for(self._saved, request, surrounders)


def _keep_inputs(extensions: list[Extension]) -> bool:
    return any(extension.keeps_inputs for extension in extensions)

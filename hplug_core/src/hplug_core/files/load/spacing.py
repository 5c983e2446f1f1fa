"""Finding the grid on which a set of times lies.

The step is taken to have changed when twelve gaps in a row have the same new length.
"""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hplug_core.errors import InputError
from hplug_core.files.cells.clock import Ticks, as_index, show
from hplug_core.files.job import Job
from hplug_core.protocols import Indices
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.grid import MOST_STEPS, Grid

_SECOND = np.timedelta64(1, "s")
_ONE_DAY = np.timedelta64(1, "D")
_SPARSE_STEPS = 100_000
"""A grid longer than this is refused if under a twentieth of its steps occur."""
STEADY_RUN = 12
_SHORTEST_INTERVAL = 300 * 10**6
"""Times that are all a multiple of this many microseconds apart, or of more, are not by chance."""


@attrs.frozen(eq=False)
class Spacing:
    """A grid, and where some times lie on it."""

    grid: Grid
    steps: int
    positions: Indices
    """The step of each time, or -1 if it lies between two."""


def find_spacing(
    times: Ticks, rows: Indices, zone: str | None, step: Duration | None, ends: bool, job: Job
) -> Spacing:
    """`times` are distinct, and `rows` counts the rows of each, so that strays are outvoted.

    Blank times count no rows. They have no say if the others show a step of their own.
    """
    if step is None and not len(steady_runs(np.diff(np.sort(times[rows > 0])).view(np.intp))[0]):
        rows = np.where(rows > 0, rows, max(rows.max(), 1))
    if ends and (times - times.astype("M8[m]") == 59 * _SECOND).all():
        times = times + _SECOND
    index = as_index(times, zone)
    clock = index.tz_localize(None).to_numpy()
    by_count = np.sort(rows)
    typical = by_count[by_count.cumsum().searchsorted(rows.sum() / 2)]
    common = np.flatnonzero(2 * rows >= typical)
    common = common if step or len(common) > 1 else np.arange(len(times))
    common = common[times[common].argsort()]
    step = step or _find_step(times[common], clock[common], job)
    grid = Grid(0, step, zone)
    ticks = clock if grid.follows_calendar else times
    if step.months and _are_month_ends(clock[common]):
        job.note("month ends", f"read each month's last day as closing a step of {step}.")
        ticks = (clock.astype("M8[D]") + _ONE_DAY).astype("M8[us]")
        index, grid, ends = as_index(ticks, None), Grid(0, step), True
    grid = attrs.evolve(grid, origin=_find_origin(ticks[common], step))
    positions, exact = grid.locate(index)
    if not exact.any():
        raise InputError(f"its times, such as {index[0]}, are not on whole seconds. Round them.")
    first, last = positions[exact].min(), positions[exact].max()
    _check_span(positions[exact], times[exact], zone, step, job)
    origin = _seconds(Grid(grid.origin, step).time(first - 1 if ends else first).to_datetime64())
    return Spacing(
        Grid(origin, step, zone), int(last - first + 1), np.where(exact, positions - first, -1)
    )


def _find_step(times: Ticks, clock: Ticks, job: Job) -> Duration:
    if len(times) < 2:
        if job.options.step and not job.options.resample:
            return Duration.parse(job.options.step)
        raise InputError(
            f"it has only one time, {show(clock[0])}, which does not show the length of a step. "
            'Add rows, or set step, such as step = "30min".'
        )
    seconds = _usual_gap(np.diff(times) // _SECOND)
    if seconds >= 23 * HOUR:
        seconds = _usual_gap(np.diff(clock) // _SECOND)
    if not seconds:
        raise InputError("its times are less than a second apart. Resample it first.")
    if seconds >= 28 * DAY:
        months = clock.astype("M8[M]")
        gap = _usual_gap(np.diff(months).astype(np.int64))
        same_day = np.mean(clock - months == _mode(clock - months)) > 0.5
        if gap and (same_day or _are_month_ends(clock)):
            return Duration(months=gap)
    return Duration(seconds)


def are_uneven(times: Ticks) -> bool:
    """Whether they look like those of a log, which has a row whenever something happens."""
    gaps = np.diff(np.sort(times)).view(np.int64)
    if not len(gaps) or np.gcd.reduce(gaps) >= _SHORTEST_INTERVAL:
        return False
    usual = _usual_gap(gaps)
    return bool((gaps % usual).any() or np.mean(gaps == usual) < 0.5)


def _usual_gap(gaps: NDArray[np.int64]) -> int:
    """The commonest gap, or a divisor of it that is at least half as common: rows can be absent."""
    sizes, counts = np.unique(gaps, return_counts=True)
    usual = sizes[counts.argmax()]
    rivals = (2 * counts >= counts.max()) & (sizes > 0) & (usual % np.maximum(sizes, 1) == 0)
    return int(sizes[rivals].min(initial=usual))


def _are_month_ends(clock: Ticks) -> bool:
    return bool(np.mean((clock + _ONE_DAY).astype("M8[M]") > clock.astype("M8[M]")) > 0.5)


def _find_origin(ticks: Ticks, step: Duration) -> int:
    """A time that is a whole number of steps from most of the others."""
    if step.months:
        months = ticks.astype("M8[M]")
        phases = (ticks - months).astype(np.int64) * 120 + months.astype(np.int64) % step.months
    else:
        phases = ticks.astype(np.int64) % (step.seconds * 10**6)
    return _seconds(ticks[np.argmax(phases == _mode(phases))])


def _check_span(
    positions: Indices, times: Ticks, zone: str | None, step: Duration, job: Job
) -> None:
    """Catch a mistyped year before it becomes a grid of empty steps."""
    order = positions.argsort()
    gaps, steps = np.diff(positions[order]), int(np.ptp(positions)) + 1
    if not len(gaps):
        return
    widest = int(gaps.argmax())
    is_lopsided = gaps[widest] > max(steps / 2, 100)
    before, after = (show(time, zone) for time in times[order[widest : widest + 2]])
    hole = f"it has no rows between {before} and {after}"
    if steps > MOST_STEPS or (steps > _SPARSE_STEPS and steps > 20 * len(positions)):
        cause = f"{hole}. Is a year mistyped?" if is_lopsided else "use a shorter period."
        raise InputError(
            f"its {len(positions):,} times would span {steps:,} steps of {step} (the limit is "
            f"{MOST_STEPS:,}, or {_SPARSE_STEPS:,} if nearly all are empty): {cause}"
        )
    if is_lopsided:
        job.note("gaps", f"{hole}, which is most of its span. Is a date mistyped?")


def steady_runs(gaps: Indices) -> tuple[Indices, Indices]:
    """Where each long run of equal gaps starts and stops. Such a run has a step of its own."""
    edges = np.r_[0, np.flatnonzero(np.diff(gaps)) + 1, len(gaps)]
    is_long = np.diff(edges) >= STEADY_RUN
    return edges[:-1][is_long], edges[1:][is_long]


def resampling_cure(step: Duration) -> str:
    return (
        f'If its intervals differ in length, set step = "{step}" and resample = "sum" (for energy, '
        'such as kWh) or "mean" (for power, such as kW).'
    )


def _mode(values: NDArray[Any]) -> Any:
    """The commonest value; of equals, the one that comes first."""
    codes, distinct = pd.factorize(values)
    return distinct[np.bincount(codes).argmax()]


def _seconds(tick: np.datetime64) -> int:
    return int(tick.astype("M8[s]").astype(np.int64))

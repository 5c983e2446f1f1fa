"""Telling the user of meters whose names or values suggest that they are something else.

In a wide table each column of numbers is a meter, except as below. Set `drop` or `value` to leave a
column out, or `layout = "wide"` to say that all columns are meters.

- Text, row numbers, or a blank column of remarks: left out.
- The same long or zero-padded number in every row, such as `000123`: read as the meter's id.
- Named like a price, a temperature or another quantity; or named `load`, beside other columns of
  numbers: the file is refused.
- Named like export, generation, gas, water or heat, beside columns that are not: the file is
  refused; a notice if the name could be a place's, as `Gas Street`.
- Named like a total, or equal to a sum of other columns: a notice.
- One of two or three demands, and always a little above another: a notice.
- Blank, constant, of a few values, often negative, or far smoother, smaller or larger than the
  rest: a notice.

A column that is negative only by day, and is about as large as the others, is taken for a meter
with solar panels. These checks look at the first 1,000 steps, and a subtotal must also add up
through the whole record. With more than 64 meters, hplug looks only for a grand total. In a long or
daily table, a grand total or an id that is named like a total, export or gas gets a notice, unless
`layout` is set or the ids are in `unique_id`. If the load's file also holds weather, a notice says
so: set `weather` to the same file.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from hplug_core.errors import listing
from hplug_core.files import headings
from hplug_core.files.job import Job
from hplug_core.files.load.audit import in_chunks
from hplug_core.files.load.readings import Readings
from hplug_core.protocols import Array, Indices

_FEW = 64
"""Among more meters than this, some are bound to be odd, and only a grand total is sought."""
_MOST_CELLS = 10**8
_FIRST_STEPS = 1000


def note_other_flows(names: Sequence[str], column: str | None, job: Job) -> None:
    """`column` has the ids of a long table. In a wide one, they are the columns' names."""
    if len(names) <= _FEW and (others := headings.other_flows(names)):
        doubt = "it is named like export, generation or another commodity, and adds to the load"
        _note(others, doubt, names, column, job)


def note_totals(readings: Readings, column: str | None, job: Job) -> None:
    """Name the meters that hold some of the others. `column` is as for `note_other_flows`."""
    names = readings.meters
    if len(names) < 2:
        return
    is_total = headings.means_total
    if len(names) <= _FEW and not all(map(headings.mentions_total, names)):
        is_total = headings.mentions_total
    totals = set(filter(is_total, names))
    # Registers start from their own levels, so they do not add up.
    if len(names) * readings.steps <= _MOST_CELLS and not job.options.cumulative:
        head = _head(readings)
        totals |= {names[row] for row in _sums(head, readings, subtotals=column is None)}
        if not totals and len(names) <= 3 and all(map(headings.means_reading, names)):
            for whole, part in permutations(range(len(names)), 2):
                if _may_include(head[whole], head[part]):
                    doubt = f'it is always a little above "{names[part]}", and so may include it'
                    _note([names[whole]], doubt, names, column, job)
    if totals:
        doubt = "it looks like a sum of others, which counts twice unless a hierarchy names it"
        _note(sorted(totals), doubt, names, column, job)


def note_strangers(readings: Readings, job: Job) -> None:
    """For tables whose every column, or row, is a meter only because nothing says otherwise."""
    names = readings.meters
    if 2 <= len(names) <= _FEW:
        head = _head(readings)
        hours = readings.grid.times(0, head.shape[1]).hour.to_numpy()
        for row, doubt in _odd_ones(head, hours).items():
            _note([names[row]], doubt, names, None, job)


def _note(odd: list[str], doubt: str, names: Sequence[str], column: str | None, job: Job) -> None:
    if column is None:
        cure = f'Set drop = [{listing(odd, _FEW)}] to leave it out, or layout = "wide"'
    else:
        kept = listing([f"{column}={name}" for name in names if name not in odd])
        cure = f"Set where = [{kept}] to leave it out, or set layout"
    job.note("meters", f"read {listing(odd)} as a meter, though {doubt}. {cure} if it is a meter.")


def _head(readings: Readings) -> Array:
    """The first steps of every meter."""
    count = len(readings.meters)
    steps = min(readings.steps, _FIRST_STEPS if count <= _FEW else 48)
    chunks = in_chunks(np.arange(count), readings.steps)
    return np.concatenate([readings.read(rows, 0, steps) for rows in chunks])


def _sums(head: Array, readings: Readings, *, subtotals: bool) -> list[int]:
    """The rows that are sums of two or more others."""
    live = np.flatnonzero(np.nansum(np.abs(head), axis=1) > 0)
    values = np.nan_to_num(head[live])
    if len(live) < 3 or head.shape[1] < 3:
        return []
    order = np.abs(values).sum(axis=1).argsort()
    totals = {order[-1]} if _is_sum(values[order[-1]], values[order[:-1]].sum(axis=0)) else set()
    if subtotals and len(live) <= _FEW and head.shape[1] >= 2 * len(live):
        parts = list(order[:2])
        for row in order[2:]:
            shares = np.linalg.lstsq(values[parts].T, values[row])[0].round().clip(0, 1)
            members = live[parts][shares > 0]
            is_likely = len(members) > 1 and _is_sum(values[row], shares @ values[parts])
            if is_likely and _is_always_sum(readings, live[row], members):
                totals.add(row)
            else:
                parts.append(row)
    return [int(live[row]) for row in sorted(totals)]


def _is_sum(total: Array, parts: Array) -> bool:
    """Rounding, and the odd gap, may part them by far less than the total varies."""
    size = np.maximum(np.abs(total), np.abs(parts))
    is_busy = size >= size.mean()  # Idle steps add up whatever the columns are.
    miss, spread = np.abs(total - parts), np.abs(total - total.mean())
    return bool(is_busy.any() and np.median(miss[is_busy]) < 0.02 * np.median(spread[is_busy]))


def _is_always_sum(readings: Readings, row: int, members: Indices) -> bool:
    """Some among so many subsets may nearly add up. A subtotal that was computed never strays."""
    values = readings.read(np.r_[row, members], 0, readings.steps)
    misses = np.abs(values[0] - values[1:].sum(axis=0))
    return not (misses > 0.1 * np.nanstd(values[0])).any()


def _may_include(whole: Array, part: Array) -> bool:
    """Two measures of one demand, such as with and without exports, keep close and never cross."""
    known = ~np.isnan(whole + part)
    whole, part = whole[known], part[known]
    return bool(len(whole) >= 24 and (whole > part).all() and part.sum() > 0.75 * whole.sum())


def _outliers(sizes: dict[int, float]) -> list[int]:
    """The rows that a wide gap in size parts from most others, which are alike."""
    order = sorted(sizes, key=sizes.__getitem__)
    if len(order) < 3:
        return []
    logs = np.log10([sizes[i] for i in order])
    cut = int(np.diff(logs).argmax()) + 1
    few, most = (order[:cut], logs[cut:]) if 2 * cut <= len(order) else (order[cut:], logs[:cut])
    return few if logs[cut] - logs[cut - 1] > 1.5 and np.ptp(most) < 1 else []


def _has_solar(head: Array, hours: Indices, row: int, others: list[int]) -> bool:
    """A net load is negative only by day, and peaks about as high as the other meters."""
    is_dark = (hours < 5) | (hours > 20)
    peaks = np.nanmax(head[[row, *others]], axis=1)
    is_alike = bool(others) and peaks[1:].min() / 3 < peaks[0] < 3 * peaks[1:].max()
    return bool(is_alike and is_dark[head[row] < 0].mean() < 0.02)


def _odd_ones(head: Array, hours: Indices) -> dict[int, str]:
    """The rows with a trait that is rare in load, unless most of the others share it."""
    rows = {i: known for i, row in enumerate(head) if len(known := row[~np.isnan(row)]) >= 24}
    rows = {i: row for i, row in rows.items() if row.any()}
    variety = {i: len(np.unique(row)) for i, row in rows.items()}
    varied = {i: row for i, row in rows.items() if variety[i] > 4}
    roughness = {i: np.abs(np.diff(row, 2)).mean() / row.std() for i, row in varied.items()}
    signed = [i for i, row in varied.items() if row.min() < 0 < row.max()]
    solar = [i for i in signed if _has_solar(head, hours, i, [j for j in varied if j != i])]
    smooth = [
        i
        for i, row in varied.items()
        if 5 * roughness[i] < np.median([r for j, r in roughness.items() if j != i] or [0])
        if row.min() > -50 and row.max() < 110 and i not in solar
    ]
    sizes = {i: np.abs(row).mean() for i, row in rows.items()}
    traits = {
        "its size is far from that of the others, as if it had another unit": _outliers(sizes),
        "it never changes, like an id": [i for i in rows if variety[i] == 1],
        "it has only a few values, as a tariff or a flag would": [
            i for i in rows if 1 < variety[i] <= 4
        ],
        "it is negative at times, as a temperature or a price can be": [
            i for i in signed if np.mean(varied[i] < 0) > 0.02 and i not in solar
        ],
        "it is far smoother than the others, as weather would be": smooth,
    }
    odd = {why: marked for why, marked in traits.items() if 2 * len(marked) <= len(rows)}
    return {i: why for why, marked in odd.items() for i in marked}

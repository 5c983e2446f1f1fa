"""Telling the user of meters whose values suggest that they are something else."""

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
_CURE = 'or set layout = "wide" if it is a meter'


def note_strangers(readings: Readings, job: Job) -> None:
    """For tables whose every column, or row, is a meter only because nothing says otherwise."""
    names = readings.meters
    if len(names) < 2:
        return
    totals = {name for name in names if headings.means_total(name)}
    if len(names) * readings.steps <= _MOST_CELLS:
        steps = min(readings.steps, 1000 if len(names) <= _FEW else 48)
        chunks = in_chunks(np.arange(len(names)), readings.steps)
        head = np.concatenate([readings.read(rows, 0, steps) for rows in chunks])
        totals |= {names[i] for i in _sums(head)}
        hours = readings.grid.times(0, steps).hour.to_numpy()
        odd_ones = _odd_ones(head, hours) if len(names) <= _FEW else {}
        for i, reason in odd_ones.items():
            job.note(
                "columns",
                f'read "{names[i]}" as a meter, though {reason}. '
                f'Set drop = ["{names[i]}"] to leave it out, {_CURE}.',
            )
    if totals:
        job.note(
            "totals",
            f"read {listing(sorted(totals))} as a meter, though it looks like a sum of others, and "
            f"so would count twice. Set drop = [{listing(sorted(totals))}] to leave it out, "
            f"{_CURE} or a node of a given hierarchy.",
        )


def _sums(head: Array) -> list[int]:
    """The rows that are sums of two or more others."""
    live = np.flatnonzero(np.nansum(np.abs(head), axis=1) > 0)
    values = np.nan_to_num(head[live])
    if len(live) < 3 or head.shape[1] < 3:
        return []
    order = np.abs(values).sum(axis=1).argsort()
    totals = {order[-1]} if _is_sum(values[order[-1]], values[order[:-1]].sum(axis=0)) else set()
    if len(live) <= _FEW and head.shape[1] >= 2 * len(live):
        parts = list(order[:2])
        for row in order[2:]:
            shares = np.linalg.lstsq(values[parts].T, values[row])[0].round().clip(0, 1)
            if shares.sum() > 1 and _is_sum(values[row], shares @ values[parts]):
                totals.add(row)
            else:
                parts.append(row)
    return [int(live[row]) for row in sorted(totals)]


def _is_sum(total: Array, parts: Array) -> bool:
    """Rounding, and the odd gap, may part them by far less than the total varies."""
    return bool(np.median(np.abs(total - parts)) < 0.02 * np.median(np.abs(total - total.mean())))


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
